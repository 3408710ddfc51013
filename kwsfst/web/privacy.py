"""Users' terms do not belong in a log, whichever server the application is mounted in."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

SEE_NO_TERMS = ("kwsfst.web", "kwsfst.library.watch", "kwsfst.runtime")

_answering = ContextVar("answering", default=False)


@contextmanager
def unlogged() -> Iterator[None]:
    """Silences the parts of kwsfst that may see a term, for this work alone. The host's own searches still log."""
    _screen_records()
    token = _answering.set(True)
    try:
        yield
    finally:
        _answering.reset(token)


@cache
def _screen_records() -> None:
    """A filter would serve only one logger or one handler, and the host may add handlers anywhere."""
    make = logging.getLogRecordFactory()

    def screened(*arguments: Any, **options: Any) -> logging.LogRecord:
        record = make(*arguments, **options)
        if _answering.get() and record.name.startswith("kwsfst.") and not record.name.startswith(SEE_NO_TERMS):
            # No handler takes a level below zero.
            record.levelno, record.msg, record.args = -1, "", ()
        return record

    logging.setLogRecordFactory(screened)
