"""How to add an extra. The package is not on PyPI, so its bare name would not find it."""

import json
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from urllib.parse import urlsplit


def how_to_install(extra: str) -> str:
    """A sentence with the command, for the git URL or the checkout that pip installed from."""
    from urllib.request import url2pathname

    with suppress(metadata.PackageNotFoundError, ValueError, KeyError, OSError):
        origin = json.loads(metadata.distribution("sarcd-xr").read_text("direct_url.json") or "{}")
        url = origin["url"]
        if "vcs_info" in origin:
            source = f"{origin['vcs_info']['vcs']}+{url}@{origin['vcs_info']['commit_id']}"
            return f'Run: pip install "sarcd-xr[{extra}] @ {source}"'
        editable = "-e " if origin["dir_info"].get("editable") else ""
        folder = Path(url2pathname(urlsplit(url).path))
        if (folder / "pyproject.toml").exists():
            return f'Run: pip install {editable}"{folder}[{extra}]"'
    return f'In a checkout of sarcd-xr, run: pip install ".[{extra}]"'
