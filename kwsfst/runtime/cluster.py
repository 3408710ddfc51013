"""Running tasks on Dask's workers, which see the client's files at the same paths."""

import logging
import os
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

from kwsfst.errors import InputError, KwsfstError, require
from kwsfst.runtime.version import VERSION

if TYPE_CHECKING:
    from distributed import Client
    from distributed.deploy import Cluster

log = logging.getLogger(__name__)

Task = TypeVar("Task")
Result = TypeVar("Result")
Message = tuple[str, int, str]
Scheduler: TypeAlias = "str | os.PathLike[str] | Client | Cluster"

SAME_PATHS = "Workers must see the inputs and the index at the same paths as the client."


@contextmanager
def connected(scheduler: Scheduler) -> Iterator[Any]:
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
        self.directory, self.version = _current_directory(), VERSION

    def run(self) -> tuple[Any, list[Message]]:
        if self.version != VERSION:
            raise KwsfstError(f"a worker has kwsfst {VERSION}, not {self.version}. Install one version.")
        listener, logger = _Listener(), logging.getLogger("kwsfst")
        logger.addHandler(listener)
        try:
            with _directory.set_to(self.directory):
                return self.function(self.task), listener.messages
        except FileNotFoundError as error:
            raise KwsfstError(f"a worker cannot find {error.filename}. {SAME_PATHS}") from None
        finally:
            logger.removeHandler(listener)


@contextmanager
def running_on(
    scheduler: Scheduler, function: Callable[[Task], Result], tasks: Sequence[Task]
) -> Iterator[Iterator[Result]]:
    """The results of `tasks`, in order. Dask runs a task again if its worker dies."""
    distributed = require("distributed", "cluster")
    with connected(scheduler) as client:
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
