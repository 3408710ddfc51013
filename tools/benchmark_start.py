"""The wait for the first `kwsfst demo`, beside another release's, in alternating rounds.

    python -m tools.benchmark_start OTHER_PYTHON [--rounds 5]

Each run is of a new copy of the package, which has byte code as an installation does, and no kernels.
"""

import argparse
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from tools.experiment_corpus import print_table


class Wait(NamedTuple):
    """Seconds. `cpu` includes the other processes that compile, and `again` is the wait for a second run."""

    first: float
    cpu: float
    again: float


def install(python: str, folder: Path) -> None:
    where = subprocess.check_output([python, "-P", "-c", "import kwsfst; print(*kwsfst.__path__)"], text=True)
    package = Path(where.strip())
    for source in filter(Path.is_dir, (package, package.with_name("grammars"))):
        shutil.copytree(source, folder / source.name, ignore=shutil.ignore_patterns("__pycache__"))
    subprocess.run([python, "-m", "compileall", "-q", folder], check=True)


def wait_for_demo(python: str) -> Wait:
    with tempfile.TemporaryDirectory(prefix="kwsfst-start-") as folder:
        install(python, Path(folder))
        environment = os.environ | {"PYTHONPATH": folder, "XDG_CACHE_HOME": folder, "NUMBA_CACHE_DIR": ""}

        def run() -> tuple[float, float]:
            began, used = time.perf_counter(), sum(os.times()[2:4])
            subprocess.run([python, "-P", "-m", "kwsfst", "demo"], env=environment, check=True, capture_output=True)
            return time.perf_counter() - began, sum(os.times()[2:4]) - used

        return Wait(*run(), run()[0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("other", help="the other release's Python")
    parser.add_argument("--rounds", type=int, default=5)
    options, rows = parser.parse_args(), []
    rounds = [(wait_for_demo(sys.executable), wait_for_demo(options.other)) for _ in range(options.rounds)]
    for at, name in enumerate(("The first run", "Its CPU", "The second run")):
        ratios = sorted(ours[at] / theirs[at] for ours, theirs in rounds)
        seconds = (f"{statistics.median(wait[at] for wait in waits):.1f}" for waits in zip(*rounds, strict=True))
        rows.append([name, *seconds, f"{statistics.median(ratios):.2f} ({ratios[0]:.2f} to {ratios[-1]:.2f})"])
    print_table("`kwsfst demo`", ["", "Seconds", "The other's", "As a ratio"], rows)


if __name__ == "__main__":
    main()
