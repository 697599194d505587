"""Prints the lowest version that pyproject.toml admits of each dependency, for `make lowest`."""

import re
import tomllib
from pathlib import Path

if __name__ == "__main__":
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    extras = [each for group in project["optional-dependencies"].values() for each in group]
    for requirement in project["dependencies"] + extras:
        if not requirement.startswith("stationflow"):
            name, lowest = re.match(r"([\w.-]+)(?:\[.*\])?[>=]=([\w.]+)", requirement).groups()
            print(f"{name}=={lowest}")
