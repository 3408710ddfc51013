"""Indexing and searching on a real scheduler with two worker processes, on loopback."""

import json
import logging
import os
import signal
import time
from functools import partial

import pytest

from kwsfst import Index, InputError, KwsfstError
from kwsfst.api.distributed import search_on
from kwsfst.api.request import Request, as_terms
from kwsfst.confidence.marks import Marks
from kwsfst.index import segment
from kwsfst.runtime.cluster import running_on
from tests.archive.calls import FUZZY_TERMS, LEXICON, TERMS, assert_same_answers, assert_same_hits, calls, in_parts
from tests.core.paths import build
from tools.kill_writers import leftovers

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    index = build(tmp_path_factory.mktemp("local") / "index", calls(range(8)))
    # Compiles the kernels once, for the workers to load.
    index.search(TERMS, exact=True)
    return index


@pytest.fixture(scope="module")
def client(local, tmp_path_factory):
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            local_directory=tmp_path_factory.mktemp("dask"),
            silence_logs=logging.CRITICAL,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def wait_for(path):
    deadline = time.monotonic() + 60
    while not path.exists():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def dying_once(marker, numbers):
    """The first worker to read this writes a few segments, and is killed."""
    if not marker.exists():
        marker.touch()
        segment.SEGMENT_BYTES = 1
        yield from calls(numbers)[:2]
        os.kill(os.getpid(), signal.SIGKILL)
    yield from calls(numbers)


def test_a_build_survives_a_worker_killed_midway(client, local, tmp_path):
    source = in_parts([0, 1], partial(dying_once, tmp_path / "died", [2, 3]), [4, 5], [6, 7])
    index = build(tmp_path / "index", source, scheduler=client)
    assert (tmp_path / "died").exists()
    assert index.info()["generation"] == 1
    assert index.report.added == 24
    assert index.verify() == []
    assert not leftovers(index.path)
    assert_same_answers(index, local)


def straggling(folder):
    (folder / "started").touch()
    wait_for(folder / "ended")
    yield from calls([1])


def failing(folder):
    wait_for(folder / "started")
    yield InputError("it is bad.", utterance="call9-0")


def test_a_task_that_outlives_a_failed_build_writes_nothing(client, tmp_path):
    client.wait_for_workers(2)
    index = build(tmp_path / "index", calls([0]))
    with pytest.raises(InputError, match="part 0, utterance call9-0: it is bad"):
        build(index.path, in_parts(partial(failing, tmp_path), partial(straggling, tmp_path)), scheduler=client)
    (tmp_path / "ended").touch()
    # Each worker has one thread, so these run after the straggler.
    client.gather([client.submit(int, workers=[worker], pure=False) for worker in client.nthreads()])
    assert index.info()["generation"] == 1
    assert not leftovers(index.path)


def test_a_batch_of_terms_has_the_same_hits_as_on_one_machine(client, local, caplog):
    terms = [*TERMS, "zebra", *TERMS] * 2
    for options in ({}, {"limit": 2, "offset": 1, "recordings": ["call1", "call2"]}):
        caplog.clear()
        hits = local.search(terms, exact=True, scheduler=client, **options)
        assert caplog.text.count("cannot search 'zebra'") == 2
        expected = local.search(terms, exact=True, **options)
        assert_same_hits(hits, expected)
        assert list(hits.problems) == list(expected.problems)
        assert (hits.term == expected.term).all()


def test_fuzzy_hits_are_the_same_as_on_one_machine(client, tmp_path):
    here = Index.build(tmp_path / "here", calls(range(4)), lexicon=LEXICON)
    marks = Marks(here.path)
    marks.mark(here.search("golden")[0], False)
    expected = here.search(FUZZY_TERMS, marks=marks)
    there = Index.build(tmp_path / "there", in_parts([0, 1], [2, 3]), lexicon=LEXICON, scheduler=client)
    assert_same_hits(there.search(FUZZY_TERMS, marks=marks, scheduler=client), expected, 1e-5)


def test_workers_search_the_version_that_the_client_opened(client, tmp_path):
    index = build(tmp_path / "index", calls([0, 1]))
    snapshot, expected = index.snapshot, index.search(TERMS, exact=True)
    search = partial(search_on, client, snapshot, Request(as_terms(TERMS), exact=True))
    build(index.path, calls([2]))
    assert_same_hits(search(), expected)
    newer = index.snapshot, index.search(TERMS, exact=True)
    index.remove("call0")
    index.compact()
    assert_same_hits(search_on(client, newer[0], Request(as_terms(TERMS), exact=True)), newer[1])


def test_the_command_line_takes_an_address_and_relative_paths(client, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "words.ctm").write_text("call 1 0.5 0.4 credit\ncall 1 0.9 0.3 card\n")
    on_dask = "--scheduler", client.scheduler.address
    assert cli("index", "words.ctm", "-o", "calls.idx", "--tiers", "word", *on_dask).status == 0
    hit = json.loads(cli("search", "calls.idx", "credit card", "--exact", "--format", "jsonl", *on_dask).out)
    assert (hit["recording"], hit["start"], hit["end"]) == ("call", 0.5, 1.2)
    assert str(tmp_path) not in client.run(os.getcwd).values()


def test_a_file_that_a_worker_cannot_see_is_explained(client, tmp_path):
    with pytest.raises(KwsfstError, match="same paths"), running_on(client, os.stat, [tmp_path / "absent"]) as results:
        list(results)


def test_a_malformed_address_is_an_error(local):
    with pytest.raises(InputError, match="tcp://HOST:PORT"):
        Index.open(local.path).search("red", scheduler="scheduler.json")
