"""Check that each dependency is installed at the lowest version that pyproject.toml allows.

A resolver silently takes a later one where another package rules the floor out, which leaves it untested.
"""

import tomllib
from importlib.metadata import version
from itertools import chain
from pathlib import Path

from packaging.version import Version


def main() -> None:
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    extras = [project["optional-dependencies"][name] for name in ("dask", "parquet", "spss")]
    requirements = chain(project["dependencies"], *extras)
    floors = dict(requirement.split(">=") for requirement in requirements)
    higher = [
        f"{name}>={version(name)}"
        for name, floor in floors.items()
        if Version(version(name)) != Version(floor)
    ]
    if higher:
        raise SystemExit(
            f"Some floors cannot be installed. In pyproject.toml, raise them to {', '.join(higher)}."
        )


if __name__ == "__main__":
    main()
