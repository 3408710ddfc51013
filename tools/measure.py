"""CPU time, in seconds and in inflates."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

CORPUS = Path("../shared/corpus")
KWSFST = (sys.executable, "-m", "kwsfst")


def cpu_of(command: Sequence[object], repeats: int = 1) -> float:
    """The least CPU seconds, user and system, that the command and its children took."""
    best = float("inf")
    for _ in range(repeats):
        process = subprocess.Popen([str(word) for word in command], stdout=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, process.args)
        best = min(best, usage.ru_utime + usage.ru_stime)
    return best


def cpu_of_call(function: Callable[[], object], repeats: int = 1) -> float:
    """The least CPU seconds that a call took in this process."""
    best = float("inf")
    for _ in range(repeats):
        began = time.process_time()
        function()
        best = min(best, time.process_time() - began)
    return best


def inflate(corpus: Path = CORPUS) -> float:
    """The unit of time: the CPU seconds of `gzip -t` on the lattices of `dev`."""
    return cpu_of(["gzip", "-t", *sorted((Path(corpus) / "dev").glob("lat.*.gz"))], repeats=2)


def size_of(folder: Path) -> int:
    return sum(file.stat().st_size for file in Path(folder).rglob("*") if file.is_file())


def private_bytes(pid: int) -> int:
    """The memory of a process and its children that is not a mapped file. Shared pages count once."""
    total = 0
    with suppress(OSError):
        lines = Path(f"/proc/{pid}/smaps_rollup").read_text().splitlines()
        total += sum(1024 * int(line.split()[1]) for line in lines if line.startswith(("Pss_Anon", "Pss_Shmem")))
        total += sum(
            private_bytes(int(child)) for child in Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
        )
    return total
