"""Print each of narm's dependencies, pinned to the lowest version that it allows."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())["project"]
print("\n".join(dependency.replace(">=", "==") for dependency in project["dependencies"]))
