"""Prints pip constraints that hold each of kwsfst's own dependencies to the lowest version that it allows."""

import re
import tomllib
from pathlib import Path


def main() -> None:
    project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())["project"]
    extras = [requirement for listed in project["optional-dependencies"].values() for requirement in listed]
    for requirement in dict.fromkeys(project["dependencies"] + extras):
        if bound := re.match(r"([\w.-]+)(?:\[.*?\])?>=([\w.]+)", requirement):
            print(f"{bound[1]}=={bound[2]}")


if __name__ == "__main__":
    main()
