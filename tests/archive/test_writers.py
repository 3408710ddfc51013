"""One writer at a time, readers beside it, and writers that die or run out of room."""

import itertools
import multiprocessing
import os
import resource
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest

from kwsfst import Index, InputError, KwsfstError
from kwsfst.index import verify as verifying
from kwsfst.index.transaction import writing
from tests.archive.calls import TERMS, assert_same_answers, assert_same_hits, calls, in_parts
from tests.core.paths import build
from tools.kill_writers import Trial, kill_at_random, leftovers

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="forks a process that has loaded NumPy")
FORK = multiprocessing.get_context("fork") if sys.platform == "linux" else None


@pytest.fixture(scope="module")
def trials(tmp_path_factory):
    root = tmp_path_factory.mktemp("trials")
    for numbers in ([0, 1], [2, 3], [4]):
        base = build(root / "base", calls(numbers), audio={f"call{numbers[0]}": "/a.wav"})
    base.remove("call3")
    other = build(root / "other", calls([4, 5], decode=1))
    operations = {
        "first build": lambda path: build(path, calls([0, 1])),
        "add": lambda path: build(path, calls([4, 6], decode=2), replace=True),
        "add on two cores": lambda path: build(path, in_parts([6], [7]), jobs=2),
        "remove": lambda path: Index.open(path).remove(["call0", "call4"]),
        "merge": lambda path: Index.merge(path, [other.path]),
        "compact": lambda path: Index.open(path).compact(),
    }
    return {
        name: Trial(None if name == "first build" else base.path, root / name, operation, TERMS[:1] + TERMS[5:6])
        for name, operation in operations.items()
    }


def die_at(step):
    """Ends this process just before its `step`-th change to the file system."""
    steps = itertools.count()

    def hook(event, arguments):
        writes = event == "open" and arguments[2] & os.O_CREAT
        if (writes or event in ("os.rename", "os.remove", "os.mkdir", "os.rmdir")) and next(steps) == step:
            os.kill(os.getpid(), signal.SIGKILL)

    sys.addaudithook(hook)


@pytest.mark.parametrize("name", ["first build", "add", "remove", "merge", "compact"])
def test_a_kill_before_any_step_leaves_the_old_version_or_the_new(trials, name):
    trial, outcomes = trials[name], []
    for step in itertools.count():
        process = trial.start(partial(die_at, step))
        process.join()
        outcomes.append(trial.outcome())
        if process.exitcode != -signal.SIGKILL:
            break
    assert process.exitcode == 0
    assert outcomes.count("old") > 5
    assert outcomes.count("new") > 1
    assert outcomes == sorted(outcomes, reverse=True)


def test_a_kill_at_a_random_moment_leaves_the_old_version_or_the_new(trials):
    assert kill_at_random(trials, 12).keys() <= {"old", "new"}


@pytest.mark.parametrize("room", [0, 300, 5000])
@pytest.mark.parametrize("name", ["first build", "add on two cores", "merge", "compact"])
def test_a_full_disk_is_an_error_that_leaves_the_old_version(trials, name, room):
    trial = trials[name]

    def run():
        # A worker pool's semaphores are small files, which are not on the index's disk.
        resource.setrlimit(resource.RLIMIT_FSIZE, (room + 64, room + 64))
        with pytest.raises(KwsfstError, match="no room to write"):
            trial.operation(trial.folder)

    trial.reset()
    process = FORK.Process(target=run)
    process.start()
    process.join()
    assert process.exitcode == 0
    assert not leftovers(trial.folder) if trial.base else not trial.folder.exists()
    assert trial.outcome() == "old"


def test_a_writer_excludes_writers_but_not_readers_and_its_lock_dies_with_it(tmp_path):
    index, holding = build(tmp_path / "index", calls([0])), FORK.Event()

    def hold():
        with writing(index.path):
            holding.set()
            time.sleep(60)

    process = FORK.Process(target=hold)
    process.start()
    try:
        assert holding.wait(30)
        with pytest.raises(KwsfstError, match="holds the writer's lock"), writing(index.path, wait=0.1):
            pass
        assert len(index.search("red", exact=True))
        assert index.verify() == []
    finally:
        process.kill()
        process.join()
    assert build(index.path, calls([1])).info()["utterances"] == 6


def test_writers_that_start_together_all_get_their_turn(tmp_path):
    fresh = build(tmp_path / "fresh", calls(range(4)))
    processes = [FORK.Process(target=build, args=(tmp_path / "index", calls([n, 3]))) for n in range(3)]
    for step in ("start", "join"):
        for process in processes:
            getattr(process, step)()
    assert [process.exitcode for process in processes] == [0, 0, 0]
    assert_same_answers(Index.open(tmp_path / "index"), fresh)


def in_a_fork(function):
    """Only a process with one thread forks its workers, and the test runner may have more."""
    process = FORK.Process(target=function)
    process.start()
    process.join()
    assert process.exitcode == 0


@pytest.mark.parametrize(
    ("read", "cause"),
    [(lambda: os.kill(os.getpid(), signal.SIGKILL), "worker process died"), (lambda: [InputError("bad")], "bad")],
)
def test_a_worker_that_fails_stops_the_others_and_changes_nothing(tmp_path, read, cause):
    index = build(tmp_path / "index", calls([0]))

    def run():
        with pytest.raises(KwsfstError, match=cause):
            build(index.path, in_parts(read, partial(time.sleep, 600)), jobs=2)
        assert not multiprocessing.active_children()

    in_a_fork(run)
    assert index.info()["generation"] == 1
    assert not leftovers(index.path)


def test_a_snapshot_outlives_its_files(tmp_path):
    build(tmp_path / "index", calls([0]))
    index = build(tmp_path / "index", calls([1]))
    hits, expected = index.search(TERMS, exact=True), build(tmp_path / "fresh", calls([0, 1])).search(TERMS, exact=True)
    index.compact()
    index.remove(["call0", "call1"])
    assert not list(index.path.glob("*.segment"))
    assert_same_hits(hits, expected)
    assert index.contexts(hits) == index.contexts(expected)


def test_threads_see_one_whole_version_while_another_writes(tmp_path):
    def answer(index):
        return tuple((hit.utterance, hit.start, round(hit.score, 9)) for hit in index.search(TERMS, exact=True))

    versions = {answer(build(tmp_path / f"{n}", calls(range(n)))) for n in (3, 4)}
    index, done = build(tmp_path / "index", calls(range(3))), threading.Event()

    def read(opened):
        seen = set()
        while not done.wait(0.002):
            seen.add(answer(opened()))
        return seen

    with ThreadPoolExecutor(3) as pool:
        readers = [pool.submit(read, opened) for opened in (lambda: index, lambda: index, partial(Index, index.path))]
        try:
            for _ in range(4):
                build(index.path, calls([3]))
                index.compact()
                index.remove("call3")
                index.compact()
        finally:
            done.set()
        assert set().union(*(reader.result() for reader in readers)) == versions


@pytest.mark.parametrize(
    ("module", "name"), [("kwsfst.index.snapshot", "parse_manifest"), (verifying.__name__, "read_spare")]
)
def test_files_deleted_just_after_the_manifest_was_read_are_not_damage(tmp_path, monkeypatch, module, name):
    for n in range(2):
        index = build(tmp_path / "index", calls([n]))
    original = getattr(sys.modules[module], name)

    def compact_first(*arguments):
        monkeypatch.undo()
        index.compact()
        return original(*arguments)

    monkeypatch.setattr(f"{module}.{name}", compact_first)
    assert index.verify() == []
    assert len(index.snapshot.segments) == 1
