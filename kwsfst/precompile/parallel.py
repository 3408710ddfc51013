"""Compiling a command's kernels on all cores. Each process saves what it compiles, and the others load it."""

import gc
import logging
import os
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from subprocess import DEVNULL, Popen
from typing import Any

from kwsfst.index.access import fill_checksums
from kwsfst.precompile.record import Call, calls_of, name_of, named
from kwsfst.runtime.compiled import kernel_cache
from kwsfst.runtime.workers import core_count

log = logging.getLogger(__name__)

# Each takes 300 MB, and beyond this many the largest kernel sets the time.
_MOST_PROCESSES = 4
_REPORT_EVERY = 3.0


def kernels_folder() -> Path | None:
    """Where this process keeps the kernels of one of the package's folders, if it can write anywhere."""
    if kernel_cache:
        kernel_cache.cache_of(fill_checksums)
    kept = fill_checksums.stats.cache_path  # type: ignore[attr-defined]
    return Path(kept) if kept and os.access(kept, os.W_OK) else None


@contextmanager
def compiling_alongside(command: str, jobs: int | None = None) -> Iterator[None]:
    """If a kernel is found missing, other processes start on those that the command is likely to need next.

    The command itself compiles only what it calls, and waits for them only if they are at work on that. So a record
    that is out of date can waste their time, but cannot change what it does.
    """
    if not kernel_cache:
        yield
        return
    with ExitStack() as stack:
        kernel_cache.listeners.append(listener := _Helpers(command, jobs, stack))
        stack.callback(kernel_cache.listeners.remove, listener)
        yield


class _Helpers:
    """Started at the first missing kernel. At each later one, it may say how far the command has come."""

    def __init__(self, command: str, jobs: int | None, stack: ExitStack) -> None:
        self._command, self._jobs, self._stack, self._owner = command, jobs, stack, os.getpid()
        self._names: list[str] | None = None
        self._reported = 0.0

    def __call__(self, function: Any) -> None:
        if os.getpid() != self._owner:
            return
        if self._names is None:
            self._names, self._reported = [call.kernel for call in calls_of(self._command)], time.monotonic()
            for _ in range(min(core_count(self._jobs), _MOST_PROCESSES) - 1 if kernels_folder() else 0):
                self._start_one()
        if name_of(function) in self._names and time.monotonic() - self._reported >= _REPORT_EVERY:
            self._reported = time.monotonic()
            log.info("Compiling kernel %d of about %d.", self._names.index(name_of(function)) + 1, len(self._names))

    def _start_one(self) -> None:
        # Not a fork, since the command may have threads by now.
        words = [sys.executable, "-P", "-m", __name__, self._command, str(self._owner)]
        with suppress(OSError):
            helper = self._stack.enter_context(Popen(words, stdin=DEVNULL, stdout=DEVNULL, stderr=DEVNULL))
            self._stack.callback(helper.kill)


def compile_if_free(call: Call) -> None:
    """Unless it is kept already, or another process is at work on it."""
    # An error is the record's, or else the command will meet it too, and report it.
    with suppress(Exception):
        kernel, signature = named(call.kernel), call.signature()
        if not (kernel_cache.is_kept(kernel, signature) or kernel_cache.is_being_compiled(kernel)):
            kernel.compile(signature)


def _help(command: str, parent: int) -> None:
    # The compiler makes a great many objects, and keeps most of them.
    gc.set_threshold(1_000_000)
    for call in sorted(calls_of(command), key=lambda call: -call.work):
        if os.getppid() == parent:
            compile_if_free(call)


if __name__ == "__main__":
    _help(sys.argv[1], int(sys.argv[2]))
