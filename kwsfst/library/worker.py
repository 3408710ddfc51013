"""One sync for a `Watcher`, which writes the job to standard input and reads changes of `Status` as JSON lines."""

import json
import logging
import os
import pickle
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TextIO

from kwsfst.errors import KwsfstError
from kwsfst.library.report import SyncReport
from kwsfst.library.sync import sync
from kwsfst.runtime.progress import Advance, show_progress_with

# Searches come first.
_NICENESS = 10


class _Reporter(logging.Handler):
    def __init__(self, stream: TextIO) -> None:
        super().__init__()
        self._stream, self._total = stream, 0

    def send(self, **news: Any) -> None:
        try:
            self._stream.write(json.dumps(news) + "\n")
            self._stream.flush()
        except BrokenPipeError:
            os._exit(1)

    def emit(self, record: logging.LogRecord) -> None:
        self.send(log=record.getMessage(), level=record.levelno)

    def tell(self, report: SyncReport) -> None:
        self._total = self._total or len(report.pending)
        done, current = self._total - len(report.pending), report.pending[0] if report.pending else ""
        known = {"waiting": report.waiting, "failed": report.failed, "commits": report.commits}
        self.send(done=done, total=self._total, current=current, activity="", fraction=None, **known)

    @contextmanager
    def progress(self, description: str, total: float | None) -> Iterator[Advance]:
        done = 0.0

        def advance(amount: float) -> None:
            nonlocal done
            done += amount
            self.send(activity=description, fraction=min(done / total, 1.0) if total else None)

        advance(0)
        yield advance


def _end_with_parent() -> None:
    if sys.platform == "linux":
        # Not a thread that waits, since workers are forked only where there is one thread.
        import ctypes
        import signal

        ctypes.CDLL(None).prctl(1, signal.SIGKILL)
    else:
        threading.Thread(target=lambda: (sys.stdin.buffer.read(), os._exit(1)), daemon=True).start()


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    index, folder, options = pickle.load(sys.stdin.buffer)
    _end_with_parent()
    if hasattr(os, "nice"):
        os.nice(_NICENESS)
    # What a recogniser prints must not be taken for news.
    reporter = _Reporter(os.fdopen(os.dup(1), "w"))
    os.dup2(2, 1)
    logging.getLogger("kwsfst").addHandler(reporter)
    logging.getLogger("kwsfst").setLevel(logging.INFO)
    show_progress_with(reporter.progress)
    try:
        reporter.tell(sync(index, folder, options, tell=reporter.tell))
        reporter.send(error=None)
    except (KwsfstError, OSError) as error:
        reporter.send(error=str(error))


if __name__ == "__main__":
    main()
