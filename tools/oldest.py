"""Print each direct dependency, pinned at its lower bound, as constraints for pip."""

import re
import tomllib
from pathlib import Path

#: The extras that users install.
EXTRAS = ("cloud", "deep", "explore")


def pins() -> list[str]:
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    lines = []
    for need in project["dependencies"] + [need for extra in EXTRAS for need in extras[extra]]:
        match = re.fullmatch(r"([\w.-]+)(?:\[.*\])?>=([\w.]+)(?:,.*)?", need)
        if not match:
            raise SystemExit(f"{need} has no lower bound. Write it as name>=version.")
        lines.append(f"{match[1]}=={match[2]}")
    return lines


if __name__ == "__main__":
    print("\n".join(pins()))
