"""Running tasks on all cores."""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

from kwsfst.errors import InputError, KwsfstError

Task = TypeVar("Task")
Result = TypeVar("Result")


def core_count(jobs: int | None = None) -> int:
    if jobs is not None:
        if jobs < 1:
            raise InputError(f"the number of jobs must be at least 1, not {jobs}.")
        return jobs
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def map_in_threads(function: Callable[[Task], Result], tasks: Sequence[Task], jobs: int | None = None) -> list[Result]:
    """For work that is mostly in kernels, which release the GIL."""
    workers = min(core_count(jobs), len(tasks))
    if workers <= 1:
        return [function(task) for task in tasks]
    from concurrent.futures import ThreadPoolExecutor

    with ThreadPoolExecutor(workers) as pool:
        return list(pool.map(function, tasks))


def _die_with(parent: int) -> None:
    """A forked worker shares the writer's lock, so it must not outlive a killed parent."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.05)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def running(
    function: Callable[[Task], Result], tasks: Sequence[Task], jobs: int | None = None, scheduler: Any = None
) -> Iterator[Iterator[Result]]:
    """The results of `tasks`, in order, from local workers or from Dask's. None is still at work on leaving."""
    if scheduler is not None:
        from kwsfst.cluster import running_on

        with running_on(scheduler, function, tasks) as results:
            yield results
        return
    workers = min(core_count(jobs), len(tasks))
    if workers <= 1:
        yield map(function, tasks)
        return
    import multiprocessing
    from concurrent import futures

    pool: futures.Executor
    # Forked workers start with the kernels loaded, but a fork is safe only where there is one thread.
    if sys.platform == "linux" and threading.active_count() == 1 and not multiprocessing.current_process().daemon:
        pool = futures.ProcessPoolExecutor(workers, multiprocessing.get_context("fork"), _die_with, (os.getpid(),))
    else:
        pool = futures.ThreadPoolExecutor(workers)
    try:
        yield pool.map(function, tasks)
    except futures.BrokenExecutor as error:
        raise KwsfstError("a worker process died, perhaps for lack of memory. Try fewer --jobs.") from error
    except BaseException:
        for process in list((getattr(pool, "_processes", None) or {}).values()):
            process.kill()
        raise
    finally:
        pool.shutdown(cancel_futures=True)
