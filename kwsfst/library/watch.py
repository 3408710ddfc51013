"""Keeping an index in step with a folder, in the background."""

import atexit
import json
import logging
import os
import pickle
import subprocess
import sys
import threading
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any, Self

from kwsfst.errors import KwsfstError, require
from kwsfst.index.transaction import create_if_missing
from kwsfst.library.folder import SETTLING, is_within
from kwsfst.library.report import Failure
from kwsfst.library.sync import checked_folder, report_if_idle

log = logging.getLogger(__name__)

# Network drives tell of no changes, and neither does a disk that is mounted again. So it also looks this often.
LOOK_EVERY = 30.0
# After a sync that failed as a whole, the wait doubles up to this.
_LONGEST_WAIT = 1800.0


@dataclass(frozen=True)
class Status:
    """What a watcher is doing. Files are named by their paths below the folder.

    The present sync has read `done` of its `total` files, and is at `current`. `fraction` is how far its `activity`
    has got, if that is known. `error` is why the last sync stopped early. `commits` rises when the index changes.
    """

    folder: str
    busy: bool = True
    done: int = 0
    total: int = 0
    current: str = ""
    activity: str = ""
    fraction: float | None = None
    waiting: tuple[str, ...] = ()
    failed: tuple[Failure, ...] = ()
    error: str | None = None
    commits: int = 0

    def as_dict(self) -> dict[str, Any]:
        return asdict(self) | {"waiting": list(self.waiting), "failed": [each._asdict() for each in self.failed]}


class Watcher:
    """Syncs a folder whenever it changes, from `start` until `stop`. `options` are those of `Index.sync`.

    Each sync is a process of its own. So a recogniser never holds up this one, and gives its memory back when idle.
    """

    def __init__(self, index: str | PathLike[str], folder: str | PathLike[str], **options: Any) -> None:
        self.index, self.folder = (Path(path).expanduser().absolute() for path in (index, folder))
        self.options = {name: value for name, value in options.items() if value is not None}
        self.options.setdefault("recogniser", "best")
        self.status = Status(str(self.folder))
        self._stopping, self._stirred, self._idle = threading.Event(), threading.Event(), threading.Event()
        self._lock = threading.Lock()
        self._threads: list[threading.Thread] = []
        self._worker: subprocess.Popen[bytes] | None = None

    def start(self) -> Self:
        """Returns at once, with an index that can be opened: an empty one, if there was none."""
        if self._threads:
            return self
        require("watchfiles", "watch")
        checked_folder(self.index, self.folder)
        create_if_missing(self.index)
        atexit.register(self.stop)
        self._threads = [threading.Thread(target=loop, daemon=True) for loop in (self._listen, self._keep_up)]
        for thread in self._threads:
            thread.start()
        return self

    def stop(self) -> None:
        """A sync that is under way is ended. The index keeps its last whole step, and finished decodes are kept."""
        atexit.unregister(self.stop)
        self._stopping.set()
        self._stirred.set()
        if worker := self._worker:
            worker.kill()
        for thread in self._threads:
            thread.join()

    def wait(self, timeout: float | None = None) -> bool:
        """Looks at the folder now, and waits until all that can be read has been. False if the time ran out."""
        with self._lock:
            self._idle.clear()
            self._stirred.set()
        return self._idle.wait(timeout)

    def __enter__(self) -> Self:
        return self.start()

    def __exit__(self, *error: object) -> None:
        self.stop()

    def _listen(self) -> None:
        def matters(change: object, path: str) -> bool:
            return not is_within(os.path.realpath(path), os.path.realpath(self.index))

        watch = require("watchfiles", "watch").watch
        while not self._stopping.is_set():
            try:
                for _ in watch(
                    self.folder, watch_filter=matters, stop_event=self._stopping, ignore_permission_denied=True
                ):
                    self._stirred.set()
            # The folder has gone, has a name that is not Unicode, or is more than the system will watch.
            except (OSError, RuntimeError):
                self._stopping.wait(LOOK_EVERY)

    def _keep_up(self) -> None:
        pause = LOOK_EVERY
        while not self._stopping.is_set():
            self._stirred.clear()
            failed = self._look()
            self._set(busy=False, current="", activity="", fraction=None)
            with self._lock:
                if not self._stirred.is_set():
                    self._idle.set()
            pause = min(2 * pause, _LONGEST_WAIT) if failed else LOOK_EVERY
            self._stirred.wait(2 * SETTLING if self.status.waiting and not failed else pause)

    def _look(self) -> bool:
        """Syncs if there is need. Returns whether a sync was begun and failed."""
        try:
            idle = report_if_idle(self.index, checked_folder(self.index, self.folder), self.options)
            if idle is None:
                return not self._sync()
            self._set(failed=tuple(idle.failed), waiting=tuple(idle.waiting), error=None)
        except (KwsfstError, OSError) as error:
            self._set(error=str(error))
        return False

    def _sync(self) -> bool:
        self._set(busy=True, done=0, total=0)
        commits, ended = self.status.commits, False
        command, pipe = [sys.executable, "-P", "-m", "kwsfst.library.worker"], subprocess.PIPE
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
        # Its own session, so that Ctrl-C reaches only this process, which then ends it.
        with subprocess.Popen(command, stdin=pipe, stdout=pipe, env=environment, start_new_session=True) as worker:
            assert worker.stdin
            assert worker.stdout
            self._worker = worker
            if self._stopping.is_set():
                worker.kill()
            with suppress(BrokenPipeError):
                os.write(worker.stdin.fileno(), pickle.dumps((self.index, self.folder, self.options)))
            for line in worker.stdout:
                news = json.loads(line)
                if "log" in news:
                    log.log(news["level"], "%s", news["log"])
                    continue
                ended = "error" in news
                if "commits" in news:
                    failed = tuple(Failure(*each) for each in news["failed"])
                    news |= {"commits": commits + news["commits"], "failed": failed, "waiting": tuple(news["waiting"])}
                self._set(**news)
        if not ended and not self._stopping.is_set():
            place = f" at {self.status.current}" * bool(self.status.current)
            self._set(error=f"indexing ended suddenly{place}, perhaps for lack of memory. It will be tried again.")
        return self.status.error is None

    def _set(self, **news: Any) -> None:
        before, self.status = self.status, replace(self.status, **news)
        for failure in sorted(set(self.status.failed) - set(before.failed)):
            log.warning("could not read %s: %s", *failure)
        if self.status.error and self.status.error != before.error:
            log.warning("%s", self.status.error)
