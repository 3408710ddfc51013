"""What a sync of many files costs, in inflates: the first, one with no changes, and one with a few.

python -m tools.benchmark_sync [FILES]
"""

import os
import sys
import tempfile
import time
from pathlib import Path

from tools.measure import KWSFST, cpu_of, inflate


def write(path: Path, words: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"WEBVTT\n\n00:01.000 --> 00:04.000\n{words}\n")
    os.utime(path, (0, time.time() - 60))


def main(count: int) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        files = [Path(scratch, "talks", f"{number // 100}", f"talk{number}.vtt") for number in range(count)]
        command = [*KWSFST, "index", Path(scratch, "talks"), "-o", Path(scratch, "index"), "--sync"]
        for number, path in enumerate(files):
            write(path, f"this is talk {number} about the budget")
        seconds = {"the first sync": cpu_of(command), "no changes": cpu_of(command, repeats=3)}
        write(files[0], "a corrected transcript")
        files[1].rename(files[1].with_name("renamed.vtt"))
        files[2].unlink()
        seconds["one changed, one moved and one deleted"] = cpu_of(command)
    unit = inflate()
    print(f"{count:,} files; an inflate is {unit:.2f} s")
    for name, cpu in seconds.items():
        print(f"{name}: {cpu / unit:.2f} inflates")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 10_000)
