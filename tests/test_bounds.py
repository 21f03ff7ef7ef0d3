import tomllib
from pathlib import Path

from packaging.requirements import Requirement
from packaging.version import Version

ROOT = Path(__file__).parents[1]


def test_the_oldest_versions_tested_are_the_lower_bounds():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    required = map(
        Requirement, project["dependencies"] + project["optional-dependencies"]["sktime"]
    )
    bounds = {
        own.name: Version(limit.version)
        for own in required
        for limit in own.specifier
        if limit.operator == ">="
    }
    lines = (ROOT / "constraints-oldest.txt").read_text().splitlines()
    pins = [line.split("==") for line in lines if "==" in line]
    assert {name: Version(version.removesuffix(".*")) for name, version in pins} == bounds
