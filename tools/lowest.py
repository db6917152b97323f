"""Print the lowest version that pyproject.toml allows of each dependency, as requirements for `make test-lowest`."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in [*project["dependencies"], *extras["neo"], *extras["nir"]]:
    package, separator, marker = requirement.partition(";")
    print(package.replace(">=", "==") + separator + marker)
