"""Print pip constraints that hold each of jaxenc's requirements at its declared lower bound."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path(__file__).parents[1].joinpath("pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in [*project["dependencies"], *extras["dask"], *extras["stats-files"]]:
    print(re.sub(r"(\[.*\])?>=", "==", requirement))
