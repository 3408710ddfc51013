"""Running tasks on all cores."""

import gc
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import copy_context
from typing import Any, TypeVar

from kwsfst.errors import InputError, KwsfstError
from kwsfst.runtime.stopping import checkpoint

Task = TypeVar("Task")
Result = TypeVar("Result")

_work: Callable[[int], Any]


def core_count(jobs: int | None = None) -> int:
    if jobs is not None:
        if jobs < 1:
            raise InputError(f"the number of jobs must be at least 1, not {jobs}.")
        return jobs
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def map_in_threads(function: Callable[[Task], Result], tasks: Sequence[Task], jobs: int | None = None) -> list[Result]:
    """For work that is mostly in kernels, which release the GIL."""

    def run(task: Task) -> Result:
        checkpoint()
        return function(task)

    if (workers := min(core_count(jobs), len(tasks))) <= 1:
        return [run(task) for task in tasks]
    from concurrent.futures import ThreadPoolExecutor

    # The context says whether to stop, and what may be logged.
    context = copy_context()
    with ThreadPoolExecutor(workers) as pool:
        return list(pool.map(lambda task: context.copy().run(run, task), tasks))


def _start_worker(parent: int, work: Callable[[int], Any]) -> None:
    """A forked worker inherits its work, which so needs no pickling, and must not outlive a killed parent."""
    global _work
    _work = work
    # The parent answers Ctrl-C for all.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # A collection would touch, and so copy, every page that is shared with the parent.
    gc.freeze()

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.05)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _run_task(number: int) -> Any:
    return _work(number)


@contextmanager
def running(
    function: Callable[[Task], Result],
    tasks: Sequence[Task],
    jobs: int | None = None,
    scheduler: Any = None,
    in_threads: bool = False,
) -> Iterator[Iterator[Result]]:
    """The results of `tasks`, in order, from local workers or from Dask's.

    No local worker is still at work on leaving. Dask cannot stop a task, so one that writes must do so in a
    transaction's staging folder. Local workers are processes where they can be, unless `in_threads`.
    """
    if scheduler is not None:
        from kwsfst.runtime.cluster import running_on

        with running_on(scheduler, function, tasks) as results:
            yield results
        return
    workers = min(core_count(jobs), len(tasks))
    if workers <= 1:
        yield map(function, tasks)
        return
    import multiprocessing
    from concurrent import futures

    def work(number: int) -> Result:
        return function(tasks[number])

    # Forked workers start with the kernels loaded, but a fork is safe only where there is one thread.
    forks = sys.platform == "linux" and threading.active_count() == 1 and not multiprocessing.current_process().daemon
    pool: futures.Executor
    if forks := forks and not in_threads:
        context = multiprocessing.get_context("fork")
        pool = futures.ProcessPoolExecutor(workers, context, _start_worker, (os.getpid(), work))
    else:
        pool = futures.ThreadPoolExecutor(workers)
    try:
        # Not pool.map, which cancels futures that the pool then fails to mark as broken.
        pending = [pool.submit(_run_task if forks else work, number) for number in range(len(tasks))]
        yield (future.result() for future in pending)
    except futures.BrokenExecutor as error:
        raise KwsfstError("a worker process died, perhaps for lack of memory. Try fewer --jobs.") from error
    except BaseException:
        for process in list((getattr(pool, "_processes", None) or {}).values()):
            process.kill()
        raise
    finally:
        pool.shutdown(cancel_futures=True)
