"""Stopping work that nobody waits for any more. A thread cannot be killed, so long work asks whether to go on."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class Stopped(Exception):
    """The work was told to stop. It is no `KwsfstError`, so that nothing takes it for one bad input among many."""


class Stop:
    """Any thread may set it. `flag` is one byte, so that a kernel can read it too."""

    def __init__(self) -> None:
        self.flag = bytearray(1)

    def set(self) -> None:
        self.flag[0] = 1

    @contextmanager
    def applied(self) -> Iterator[None]:
        token = _current.set(self)
        try:
            checkpoint()
            yield
        finally:
            _current.reset(token)


_NEVER = Stop()
_current = ContextVar("stop", default=_NEVER)


def current_stop() -> Stop:
    return _current.get()


def checkpoint() -> None:
    if _current.get().flag[0]:
        raise Stopped
