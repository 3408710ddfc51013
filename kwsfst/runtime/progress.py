"""Progress of long work. The library is silent until the command line installs a display."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

from kwsfst.runtime.stopping import checkpoint

Advance = Callable[[float], None]
Display = Callable[[str, float | None], AbstractContextManager[Advance]]


@contextmanager
def _silent(description: str, total: float | None) -> Iterator[Advance]:
    yield lambda amount: checkpoint()


_display: Display = _silent


def show_progress_with(display: Display | None) -> None:
    global _display
    _display = display or _silent


def progress(description: str, total: float | None = None) -> AbstractContextManager[Advance]:
    """A task of `total` units. The context gives a function that reports units done."""
    return _display(description, total)


@contextmanager
def unreported() -> Iterator[None]:
    """For work that is a small part of a task which reports its own progress."""
    shown = _display
    show_progress_with(None)
    try:
        yield
    finally:
        show_progress_with(shown)
