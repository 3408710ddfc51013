"""Measures how the cost of reading transcripts grows with their length.

python -m tools.benchmark_transcripts [--hours 10] [LAYOUT...]
"""

import argparse
import resource
import tempfile
import time
from pathlib import Path

from kwsfst.ingest.finder import read_lattices
from tools.layouts import random_talk, written

# About this many of `random_talk`'s turns last an hour.
_TURNS_AN_HOUR = 1150


def seconds_to_read(layout: str, hours: float, path: Path) -> tuple[float, int]:
    """The CPU seconds for one file of so many hours, and its number of words."""
    talk = random_talk(0, round(hours * _TURNS_AN_HOUR), murmurs=True)
    path.write_text(written(layout, talk), "utf-8")
    words = sum(len(turn.words) for turn in talk)
    del talk
    began = time.process_time()
    list(read_lattices(path))
    return time.process_time() - began, words


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("layouts", nargs="*", default=["vtt"])
    parser.add_argument("--hours", type=float, default=10, help="the shorter length; the longer is ten times this")
    arguments = parser.parse_args()
    print("| Layout | Words | CPU seconds | Ten times as long | Ratio | Peak MB |\n|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as scratch:
        for layout in arguments.layouts:
            # The first run loads the kernels.
            runs = [seconds_to_read(layout, arguments.hours, Path(scratch, "talk")) for _ in range(4)][1:]
            (short, words), (long, _) = (
                sorted(runs)[1],
                seconds_to_read(layout, 10 * arguments.hours, Path(scratch, "talk")),
            )
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10
            print(f"| {layout} | {words:,} | {short:.2f} | {long:.2f} | {long / short:.1f} | {peak} |")


if __name__ == "__main__":
    main()
