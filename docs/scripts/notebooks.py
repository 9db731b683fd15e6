"""An MkDocs hook that runs the notebooks of ``examples/`` and adds them to the manual.

The notebooks are committed without outputs, so their pictures exist only once they have run.
``RUN_NOTEBOOKS=false make docs`` leaves the outputs out, which is much quicker.
"""

import base64
import re
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import nbformat
from mkdocs.structure.files import File
from nbclient import NotebookClient

EXAMPLES = Path(__file__).parents[2] / "examples"

#: Links that work in a checkout, and what they become among the manual's pages.
LINKS = (
    (r"\]\(\.\./docs/", "](../"),
    (r"\]\((\w+)\.ipynb\)", r"](\1.md)"),
    (r"\[([^\]]+)\]\(\.\./(pipelines/[^)]*)\)", r"\1 (`\2` in the repository)"),
)


def relinked(text):
    for pattern, replacement in LINKS:
        text = re.sub(pattern, replacement, text)
    return text


@cache
def executed(path, modified):
    """The notebook with its outputs. ``mkdocs serve`` runs it again only once it is modified."""
    with TemporaryDirectory() as folder:
        notebook = nbformat.read(path, as_version=4)
        resources = {"metadata": {"path": folder}}
        return NotebookClient(notebook, timeout=600, resources=resources).execute()


def rendered(name, notebook):
    """The notebook's page as Markdown, and its pictures by file name."""
    parts, pictures = [], {}
    for cell in notebook.cells:
        if cell.cell_type == "markdown":
            parts.append(relinked(cell.source))
            continue
        parts.append(f"```python\n{cell.source}\n```")
        printed = "".join(out.text for out in cell.outputs if out.get("name") == "stdout")
        # A line that redraws itself is a progress bar.
        if printed := re.sub(r"\r.*\n?", "", printed).rstrip():
            parts.append(f"```text\n{printed}\n```")
        for data in (out.data for out in cell.outputs if "data" in out):
            if "image/png" in data:
                file = f"{name}-{len(pictures) + 1}.png"
                pictures[file] = base64.b64decode(data["image/png"])
                parts.append(f"![The figure that the code above draws]({file})")
            else:
                parts.append(f"```text\n{data['text/plain']}\n```")
    parts.append(f"[Download this notebook]({name}.ipynb) to run it yourself.")
    return "\n\n".join(parts), pictures


def on_files(files, config):
    contents = {"index.md": relinked((EXAMPLES / "README.md").read_text("utf-8"))}
    for path in sorted(EXAMPLES.glob("*.ipynb")):
        if config.extra["run_notebooks"]:
            notebook = executed(path, path.stat().st_mtime)
        else:
            notebook = nbformat.read(path, as_version=4)
        page, pictures = rendered(path.stem, notebook)
        contents |= {f"{path.stem}.md": page, path.name: path.read_bytes(), **pictures}
    for name, content in contents.items():
        files.append(File.generated(config, f"examples/{name}", content=content))
    return files
