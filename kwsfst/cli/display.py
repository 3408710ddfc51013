"""Messages and progress on standard error."""

import io
import logging
import re
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

from kwsfst.runtime.progress import Advance
from kwsfst.text.terminal import printable

# A log file gets a line this often, and none for work that is over sooner.
_LOG_EVERY = 10.0
_STYLE = re.compile(r"(\x1b\[[\d;]*m)")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def show(line: object) -> None:
    """Print a result that may hold users' text."""
    print(printable(str(line), keep="\t\n"))


def prepare_output() -> None:
    """Make standard output UTF-8 whatever the locale, as the formats declare, and make a short write an error."""
    if not isinstance(sys.stdout, io.TextIOWrapper):
        return
    sys.stdout.reconfigure(encoding="utf-8", errors="surrogateescape")
    if isinstance(sys.stdout.buffer, io.RawIOBase):
        # Under PYTHONUNBUFFERED, what the system does not take at once is dropped. A buffer writes the rest or fails.
        sys.stdout = open(sys.stdout.fileno(), "w", 1, "utf-8", "surrogateescape", closefd=False)
    if sys.stdout.isatty():
        sys.stdout = _Terminal(open(sys.stdout.fileno(), "wb", closefd=False), "utf-8", line_buffering=True)


class _Terminal(io.TextIOWrapper):
    """CSV and its like hold users' text as it is. Where they are shown, no code but a style reaches the terminal."""

    def write(self, text: str) -> int:
        pieces = _STYLE.split(text)
        pieces[::2] = [printable(piece, keep="\t\n") for piece in pieces[::2]]
        super().write("".join(pieces))
        return len(text)


class LogFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        prefix = f"{record.levelname.lower()}: " if record.levelno >= logging.WARNING else ""
        return prefix + printable(record.getMessage(), keep="\n")


def _share_done(share: float, seconds: float) -> str:
    return f"{share:.0%}, {timedelta(seconds=round(seconds * (1 - share) / share))} left"


@contextmanager
def progress_bar(description: str, total: float | None) -> Iterator[Advance]:
    """A bar on a terminal, and an occasional line elsewhere."""
    description = printable(description)
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.markup import escape
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
            task = bar.add_task(escape(description), total=total)
            yield lambda amount: bar.advance(task, amount)
        return
    done, shown = 0.0, (began := time.monotonic())

    def advance(amount: float) -> None:
        nonlocal done, shown
        done += amount
        if time.monotonic() - shown >= _LOG_EVERY and not (total and done >= total):
            shown = time.monotonic()
            state = _share_done(done / total, shown - began) if total and done else f"{done:.0f}"
            print(f"{description}: {state}", file=sys.stderr)

    yield advance
