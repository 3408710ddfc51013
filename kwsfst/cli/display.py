"""Messages and progress on standard error."""

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from kwsfst.runtime.progress import Advance

# A log file gets a line this often, and none for work that is over sooner.
_LOG_EVERY = 10.0


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


class LogFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        prefix = f"{record.levelname.lower()}: " if record.levelno >= logging.WARNING else ""
        return prefix + record.getMessage()


@contextmanager
def progress_bar(description: str, total: float | None) -> Iterator[Advance]:
    """A bar on a terminal, and an occasional line elsewhere."""
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.markup import escape
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
            task = bar.add_task(escape(description), total=total)
            yield lambda amount: bar.advance(task, amount)
        return
    done, shown = 0.0, time.monotonic()

    def advance(amount: float) -> None:
        nonlocal done, shown
        done += amount
        if time.monotonic() - shown >= _LOG_EVERY and not (total and done >= total):
            shown = time.monotonic()
            print(f"{description}: {f'{min(done / total, 1):.0%}' if total else f'{done:.0f}'}", file=sys.stderr)

    yield advance
