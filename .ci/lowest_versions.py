"""Print pip constraints that pin each dependency to the lower bound in pyproject.toml."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
for requirement in project["dependencies"]:
    if ">=" not in requirement.partition(";")[0]:
        raise SystemExit(f"The dependency {requirement!r} has no lower bound.")
    print(requirement.replace(">=", "==", 1))
