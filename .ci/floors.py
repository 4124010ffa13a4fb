"""Print each dependency at its lower bound, as constraints for pip."""

import tomllib
from pathlib import Path

from packaging.requirements import Requirement

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
for requirement in map(Requirement, project["dependencies"]):
    floors = [rule.version for rule in requirement.specifier if rule.operator == ">="]
    if not floors:
        raise SystemExit(f"The dependency '{requirement.name}' has no lower bound.")
    print(f"{requirement.name}=={floors[0]}")
