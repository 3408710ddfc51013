"""Running tasks on Dask's workers, which see the client's files at the same paths."""

import logging
import os
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import kwsfst
from kwsfst.errors import DamagedIndexError, InputError, KwsfstError, require
from kwsfst.index.manifest import Manifest
from kwsfst.progress import progress

if TYPE_CHECKING:
    from kwsfst.index.snapshot import Snapshot
    from kwsfst.query.term import Term
    from kwsfst.search.hits import Hits
    from kwsfst.searching import Options

log = logging.getLogger(__name__)

Task = TypeVar("Task")
Result = TypeVar("Result")
Message = tuple[str, int, str]

# More shares than threads, so that a slow share or a lost worker holds up little.
_SHARES_A_THREAD = 4
_SAME_PATHS = "Workers must see the inputs and the index at the same paths as the client."


@contextmanager
def _connected(scheduler: Any) -> Iterator[Any]:
    """A client of `scheduler`: a client, which stays open, a cluster, an address, or a scheduler file."""
    distributed = require("distributed", "cluster")
    if isinstance(scheduler, distributed.Client):
        yield scheduler
        return
    try:
        if isinstance(scheduler, str | os.PathLike) and os.path.isfile(scheduler):
            client = distributed.Client(scheduler_file=os.fspath(scheduler), set_as_default=False)
        elif isinstance(scheduler, str) or hasattr(scheduler, "scheduler_address"):
            client = distributed.Client(_checked(scheduler), set_as_default=False)
        else:
            raise ValueError("it is not an address, a scheduler file, a client or a cluster")
    except (OSError, ValueError, KeyError) as error:
        raise InputError(
            f"cannot reach the Dask scheduler {scheduler!r} ({error}). "
            "Start one with `dask scheduler`, and pass the address that it prints."
        ) from error
    with client:
        yield client


def _checked(scheduler: Any) -> Any:
    if isinstance(scheduler, str) and not scheduler.rpartition(":")[2].isdigit() and "inproc://" not in scheduler:
        raise ValueError("an address has the form tcp://HOST:PORT")
    return scheduler


class _Directory:
    """A worker's current directory. Its threads share it, so tasks that need another one wait their turn."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._users, self._wanted, self._own = 0, "", ""

    @contextmanager
    def set_to(self, folder: str) -> Iterator[None]:
        with self._changed:
            self._changed.wait_for(lambda: not self._users or self._wanted == folder)
            if not self._users:
                self._wanted, self._own = folder, _current_directory()
                # Where the client's folder is not shared, a relative path must fail, and not find another file.
                os.chdir(folder if os.path.isdir(folder) else os.sep)
            self._users += 1
        try:
            yield
        finally:
            with self._changed:
                self._users -= 1
                if not self._users:
                    with suppress(OSError):
                        os.chdir(self._own)
                    self._changed.notify_all()


def _current_directory() -> str:
    try:
        return os.getcwd()
    except FileNotFoundError:
        return os.sep


_directory = _Directory()


class _Listener(logging.Handler):
    """Keeps the warnings of this thread, which are for the user and not for the worker's log."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.thread = threading.get_ident()
        self.messages: list[Message] = []

    def emit(self, record: logging.LogRecord) -> None:
        if record.thread == self.thread:
            self.messages.append((record.name, record.levelno, record.getMessage()))


class _Call:
    """A task that runs on a worker as it would on the client. Dask would search a list or a dataclass for keys."""

    def __init__(self, function: Callable[[Any], Any], task: Any) -> None:
        self.function, self.task = function, task
        self.directory, self.version = _current_directory(), kwsfst.__version__

    def run(self) -> tuple[Any, list[Message]]:
        if self.version != kwsfst.__version__:
            raise KwsfstError(f"a worker has kwsfst {kwsfst.__version__}, not {self.version}. Install one version.")
        listener, logger = _Listener(), logging.getLogger("kwsfst")
        logger.addHandler(listener)
        try:
            with _directory.set_to(self.directory):
                return self.function(self.task), listener.messages
        except FileNotFoundError as error:
            raise KwsfstError(f"a worker cannot find {error.filename}. {_SAME_PATHS}") from None
        finally:
            logger.removeHandler(listener)


@contextmanager
def running_on(scheduler: Any, function: Callable[[Task], Result], tasks: Sequence[Task]) -> Iterator[Iterator[Result]]:
    """The results of `tasks`, in order. Dask runs a task again if its worker dies."""
    distributed = require("distributed", "cluster")
    with _connected(scheduler) as client:
        if tasks and not client.nthreads():
            log.info("Waiting for a worker to join the scheduler.")
        with warnings.catch_warnings():
            # The lexicon travels with the tasks. Scattered, as Dask advises, it would be lost with its worker.
            warnings.filterwarnings("ignore", "Sending large graph")
            futures = client.map(_Call.run, [_Call(function, task) for task in tasks], key="kwsfst", pure=False)

        def results() -> Iterator[Result]:
            for future in futures:
                try:
                    result, messages = future.result()
                except distributed.KilledWorker as error:
                    raise KwsfstError("one task killed several workers, perhaps for lack of memory.") from error
                except (CancelledError, distributed.comm.CommClosedError) as error:
                    raise KwsfstError("the Dask scheduler went away, or cancelled the work. Run it again.") from error
                for name, level, text in messages:
                    logging.getLogger(name).log(level, "%s", text)
                # A result that is held is computed again when its worker dies.
                future.release()
                yield result

        try:
            yield results()
        finally:
            for future in futures:
                future.release()


# The version that this worker searched last.
_opened: "Snapshot | None" = None


def _search_share(path: Path, manifest: Manifest, options: "Options", terms: "list[Term]") -> "Hits | None":
    """The hits in the client's version of the index, or None if that version cannot be read from here."""
    from kwsfst.index.snapshot import Snapshot
    from kwsfst.searching import search

    global _opened
    if not path.is_dir():
        raise KwsfstError(f"a worker cannot find {path}. {_SAME_PATHS}")
    snapshot = _opened
    try:
        if snapshot is None or (snapshot.path, snapshot.manifest) != (path, manifest):
            snapshot = _opened = Snapshot(path, manifest)
        return search(snapshot, terms, options).replace(terms=(), utterances=(), snapshot=None)
    except DamagedIndexError:
        return None


def search_on(scheduler: Any, snapshot: "Snapshot", terms: "list[Term]", options: "Options") -> "Hits":
    """What `searching.search` gives, with the terms shared among the workers."""
    from kwsfst.search.hits import Hits
    from kwsfst.searching import search

    if not terms:
        return search(snapshot, terms, options)
    with _connected(scheduler) as client:
        count = min(len(terms), _SHARES_A_THREAD * max(sum(client.nthreads().values()), 4))
        bounds = [len(terms) * i // count for i in range(count + 1)]
        shares = [terms[begin:end] for begin, end in pairwise(bounds)]
        # Open marks hold a lock, so workers are given their file.
        sent = replace(options, jobs=options.jobs or 1, marks=getattr(options.marks, "path", options.marks))
        work = partial(_search_share, snapshot.path, snapshot.manifest, sent)
        parts = []
        with running_on(client, work, shares) as results, progress("Searching", len(terms)) as advance:
            for first, share, hits in zip(bounds, shares, results, strict=False):
                if hits is None:
                    # A writer has deleted files of this version, which the client still has open.
                    hits = search(snapshot, share, options)
                parts.append(hits.replace(term=hits.term + first))
                advance(len(share))
    return Hits.concatenate(parts).replace(terms=terms, utterances=snapshot.utterances, snapshot=snapshot)
