"""What the server keeps, what it stops, and whom it counts."""

import logging
import socket
import threading
import time

import pytest

from kwsfst import InputError, Term
from kwsfst.runtime.stopping import Stop, Stopped, checkpoint
from kwsfst.runtime.workers import map_in_threads
from kwsfst.search import composition, exact
from kwsfst.web import finder
from kwsfst.web.limits import Limits
from kwsfst.web.server import configure, create_app
from tests.web.conftest import client_of
from tests.web.test_api import CARD, MARK, places, search


@pytest.fixture
def searches(index, monkeypatch):
    """The requests that reach the engine."""
    asked, real = [], index.answer
    monkeypatch.setattr(index, "answer", lambda request: asked.append(request) or real(request))
    return asked


@pytest.fixture
def endless(index, monkeypatch):
    """Makes every search go on until it is stopped. Gives the events of its start and its stop."""
    began, stopped = threading.Event(), threading.Event()

    def answer(request):
        began.set()
        try:
            for _ in range(6000):
                checkpoint()
                time.sleep(0.01)
        except Stopped:
            stopped.set()
            raise

    monkeypatch.setattr(index, "answer", answer)
    return began, stopped


def test_pages_thresholds_filters_and_marks_share_one_search(client, searches):
    search(client, **CARD, feedback=True)
    assert places(search(client, **CARD, offset=3)) == [("mute", 0.5)]
    assert search(client, **CARD, threshold=0.25)["accepted"] == 3
    assert places(search(client, **CARD, speaker="b")) == [("bobby", 0.5)]
    client.post("/api/marks", json=MARK)
    assert places(search(client, **CARD, feedback=True))[-1] == ("ann", 1.0)
    assert len(searches) == 1


def test_filters_and_marks_reach_hits_below_those_that_are_kept(client, monkeypatch):
    monkeypatch.setattr(finder, "_DEPTH", 1)
    assert places(search(client, **CARD, limit=1, speaker="m")) == [("mute", 0.5)]
    client.post("/api/marks", json=MARK | {"recording": "mute", "start": 0.5, "end": 1, "right": True})
    assert places(search(client, **CARD, limit=1, feedback=True)) == [("mute", 0.5)]


def test_a_search_is_stopped_when_its_client_goes(client, endless):
    began, stopped = endless
    with socket.create_connection(("127.0.0.1", client.base_url.port)) as connection:
        connection.sendall(b"GET /api/search?q=card HTTP/1.1\r\nHost: localhost\r\n\r\n")
        assert began.wait(30)
        assert not stopped.is_set()
    assert stopped.wait(30)


def test_a_search_is_stopped_when_its_time_is_up(index, endless):
    with client_of(index, limits=Limits(seconds=0.05)) as client:
        response = client.get("/api/search?q=card")
    assert response.status_code == 422
    assert "limit of 0.05 seconds" in response.json()["detail"]


def test_composition_stops_inside_its_kernel(index, monkeypatch):
    stop, said, real = Stop(), [], composition.compose

    def compose(*arguments):
        stop.set()
        said.append(real(*arguments))
        return said[-1]

    monkeypatch.setattr(exact.kernels, "compose", compose)
    with pytest.raises(Stopped), stop.applied():
        index.search(Term("my * card", pattern=True), exact=True)
    assert said == [(composition.STOPPED, 0, 0)]


def test_a_stop_reaches_the_threads_of_its_work():
    stop, done = Stop(), []
    with pytest.raises(Stopped), stop.applied():
        map_in_threads(lambda task: (done.append(task), stop.set()), range(50), jobs=2)
    assert len(done) <= 2


@pytest.mark.parametrize(("proxies", "slowed"), [((), True), (["127.0.0.1"], False)])
def test_only_a_trusted_proxy_can_name_its_client(index, proxies, slowed):
    with client_of(index, proxies, token="sesame", limits=Limits(rate=1)) as client:
        statuses = [client.get("/", headers={"X-Forwarded-For": f"192.0.2.{n}"}).status_code for n in range(20)]
    assert (429 in statuses) == slowed


def test_a_proxy_cannot_bring_other_machines_in_without_a_token(client):
    assert client.get("/api/info", headers={"X-Forwarded-For": "192.0.2.1"}).status_code == 403


def test_a_proxy_is_named_by_its_address(index):
    with pytest.raises(InputError, match="not a proxy's address"):
        configure(create_app(index), ["*"])


def test_a_mounted_application_logs_no_terms_but_its_host_still_may(client, index, caplog):
    with caplog.at_level(logging.DEBUG, "kwsfst"):
        client.get("/api/search?q=confidential&exact=true")
        index.search("harmless", exact=True)
    ours = " ".join(record.getMessage() for record in caplog.records if record.name.startswith("kwsfst"))
    assert "confidential" not in ours
    assert "harmless" in ours
