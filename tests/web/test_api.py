import csv
import io
import itertools
import json
import re
import signal
import socket
import subprocess
import sys
import threading
import wave
import weakref
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
import numpy as np
import pytest

import kwsfst
from kwsfst import Index
from kwsfst.web import schemas
from kwsfst.web.limits import Limits
from tests.web.conftest import MARKUP, ODD_RECORDING, client_of, samples_of, sausage

CARD = {"q": "card", "exact": True, "normalise": "none"}
MARK = {"term": "card", "recording": "ann", "start": 1.0, "end": 1.5, "right": False}


def search(client, **parameters):
    response = client.get("/api/search", params=parameters)
    assert response.status_code == 200, response.text
    return response.json()


def places(answer):
    return [(hit["recording"], hit["start"]) for hit in answer["hits"]]


def test_hits_are_the_lattices_words_best_first(client):
    answer = search(client, **CARD)
    assert places(answer) == [("ann", 1.0), ("bobby", 0.5), ("ann", 10.5), ("mute", 0.5)]
    assert [hit["score"] for hit in answer["hits"]] == pytest.approx([0.9, 0.6, 0.3, 0.2], abs=1e-3)
    assert (answer["total"], answer["accepted"], answer["complete"]) == (4, 2, True)


def test_hits_are_counted_and_filtered_by_probability(client):
    answer = search(client, q="card", exact=True, likely=0.25)
    assert [hit["probability"] for hit in answer["hits"]] == pytest.approx([0.9, 0.6, 0.3, 0.2], abs=1e-3)
    assert answer["likely"] == 3
    assert search(client, q="card", exact=True, min_probability=0.7)["total"] == 1
    assert search(client, q="card", exact=True, show="likely")["total"] == 2


def test_a_recording_whose_name_is_not_utf8_can_be_found_played_and_marked(built, tmp_path):
    name = b"caf\xe9".decode(errors="surrogateescape")
    index = Index.build(tmp_path / "i", [sausage(name, ["card"])], audio={name: str(built.parent / "0.wav")}, jobs=1)
    with client_of(index) as client:
        assert places(client.get("/api/search?q=card&exact=true&recording=caf%E9").json()) == [(name, 0.0)]
        assert client.get("/api/audio?recording=caf%E9&end=1").status_code == 200
        assert client.get("/api/words?utterance=caf%E9&start=0&end=1").status_code == 200
        mark = json.dumps(MARK | {"recording": name, "start": 0, "end": 0.5})
        assert client.post("/api/marks", content=mark, headers={"Content-Type": "application/json"}).status_code == 204
        assert places(search(client, **CARD, show="wrong")) == [(name, 0.0)]


def test_the_api_gives_the_hits_of_the_command_line(corpus, tmp_path, cli):
    dev, lang = corpus / "dev", corpus / "lang"
    source = kwsfst.read_lattices(dev / "lat.1.gz", words=lang / "words.txt", acoustic_scale=0.05)
    index = Index.build(tmp_path / "dev.idx", itertools.islice(source, 30), lexicon=lang / "lexicon.txt", jobs=1)
    recording = index.search("the", exact=True)[0].recording
    cases = [
        ("the", {"exact": True, "limit": 0}),
        ("of the", {"exact": True, "limit": 3, "offset": 2, "normalise": "sto", "threshold": 0.02}),
        ("the", {"exact": True, "limit": 20, "recording": recording, "start": 0.2, "end": 9}),
        ("(in | of) th*", {"exact": True, "pattern": True, "limit": 20}),
        ("little", {"limit": 20, "explain": True}),
        ("xyzzy", {"limit": 5, "pronunciation": "L IH T AH L"}),
        ("of the", {"limit": 5, "offset": 1}),
    ]
    with client_of(index) as client:
        for term, options in cases:
            flags = [f"--{name}" if value is True else f"--{name}={value}" for name, value in options.items()]
            expected = [
                json.loads(line) for line in cli("search", index.path, term, "--format=jsonl", *flags).out.splitlines()
            ]
            assert expected
            assert search(client, q=term, **options)["hits"] == expected


def test_context_gives_the_words_around_and_the_competing_words(client):
    hit = search(client, **CARD, context=True)["hits"][2]
    around = {"before": ["a"], "during": ["guard"], "after": ["came"], "speaker": "a", "audio": True, "right": None}
    assert hit["context"] == around | {"title": "", "date": ""}
    words = client.get("/api/words", params={"utterance": "ann-2", "start": 10.5, "end": 11}).json()
    assert words["best"][1] == {"word": "guard", "start": 10.5, "end": 11}
    (slot,) = client.get("/api/words", params={"utterance": "bobby", "start": 0.5, "end": 1}).json()["competing"]
    assert {one["word"]: one["posterior"] for one in slot} == pytest.approx({"card": 0.6, "cart": 0.3, "": 0.1}, 1e-2)


def test_a_timeline_has_one_recordings_hits(client):
    answer = client.get("/api/timeline", params=CARD | {"of": "ann"}).json()
    assert (answer["duration"], places(answer)) == (11.5, [("ann", 1.0), ("ann", 10.5)])


@pytest.mark.parametrize(
    ("parameters", "reason"),
    [
        ({"q": "credut"}, "not in the index's vocabulary"),
        ({"q": "lost credit"}, "never heard"),
        ({"recording": "zed"}, "no recording “zed”"),
        ({"speaker": "b", "start": 5}, "filters leave them all out"),
        ({"show": "right"}, "none is marked right"),
    ],
)
def test_an_empty_answer_says_why(client, parameters, reason):
    answer = search(client, **CARD | parameters)
    assert not answer["hits"]
    assert reason in answer["reason"]
    assert answer["suggestions"] == ["credit"] * (parameters.get("q") == "credut")


def test_a_phrase_that_fails_only_on_a_pause_says_so(client, index):
    Index.build(index.path, [sausage("slow", ["late", "<eps>", "<eps>", "fee"])], jobs=1)
    answer = search(client, q="late fee", exact=True)
    assert "max_silence=1" in answer["reason"]
    assert "long pause" in answer["notes"][0]
    assert search(client, q="late fee", exact=True, max_silence=1)["total"] == 1


def test_new_and_removed_recordings_show_without_a_restart(client, index):
    before = search(client, **CARD)
    Index.build(index.path, [sausage("new", ["card"])], jobs=1)
    index.remove("bobby")
    after = search(client, **CARD)
    assert places(after) == [("new", 0.0), ("ann", 1.0), ("ann", 10.5), ("mute", 0.5)]
    assert client.get("/api/info").json()["generation"] == after["generation"] > before["generation"]
    assert client.get("/api/audio", params={"recording": "bobby"}).status_code == 404


def test_old_versions_of_the_index_are_let_go(client, index):
    versions = []
    for name in "abcd":
        search(client, q="card")
        versions.append(weakref.ref(index.snapshot))
        Index.build(index.path, [sausage(name, ["card"])], jobs=1)
    search(client, q="card")
    assert [version() for version in versions[:3]] == [None] * 3


def test_a_clip_holds_the_recordings_own_samples(client):
    response = client.get("/api/audio", params={"recording": ODD_RECORDING, "start": 1, "end": 1.5})
    with wave.open(io.BytesIO(response.content)) as sound:
        samples = np.frombuffer(sound.readframes(10**6), np.int16)
    assert np.array_equal(samples, samples_of(ODD_RECORDING)[16000:24000])


def test_audio_is_served_only_by_recording_id(client, built):
    for name in (str(built.parent / "0.wav"), "../0.wav", "0.wav", "mute"):
        assert client.get("/api/audio", params={"recording": name}).status_code == 404
    for path in ("/static/..%2Fserver.py", "/static/../server.py", "/static/%2e%2e"):
        assert client.get(path).status_code == 404


def test_lost_audio_is_reported_without_its_path_and_commands_do_not_run(tmp_path):
    audio = {"a": str(tmp_path / "secret.wav"), "b": f"touch {tmp_path / 'ran'} |"}
    index = Index.build(tmp_path / "i", [sausage("a", ["x"]), sausage("b", ["x"])], audio=audio, jobs=1)
    with client_of(index) as client:
        for name in audio:
            response = client.get("/api/audio", params={"recording": name})
            assert response.status_code == 404
            assert str(tmp_path) not in response.text
    assert not (tmp_path / "ran").exists()


def test_marks_are_saved_and_change_the_ranking_only_when_asked(client, index):
    assert client.post("/api/marks", json=MARK).status_code == 204
    client.post("/api/marks", json=MARK | {"recording": "mute", "start": 0.5, "end": 1, "right": True})
    with client_of(index) as restarted:
        assert places(search(restarted, **CARD))[0] == ("ann", 1.0)
        ranked = search(restarted, **CARD, feedback=True)
        assert (places(ranked)[0], places(ranked)[-1]) == (("mute", 0.5), ("ann", 1.0))
        assert places(search(restarted, **CARD, show="wrong")) == [("ann", 1.0)]
        assert restarted.get("/api/marks.rttm").text == "LEXEME mute 1 0.500 0.500 card lex <NA> <NA>\n"


def test_feedback_gives_the_hits_of_search_with_marks(client, index, cli):
    client.post("/api/marks", json=MARK)
    lines = cli("search", index.path, "card", "--marks", index.path, "--speaker=a", "--format=jsonl").out.splitlines()
    assert lines
    assert search(client, q="card", speaker="a", feedback=True)["hits"] == list(map(json.loads, lines))


def test_downloads_hold_the_lists_hits(client):
    def download(**parameters):
        return client.get("/api/download", params=CARD | parameters)

    rows = list(csv.DictReader(io.StringIO(download(show="accepted").text)))
    assert [row["recording"] for row in rows] == ["ann", "bobby"]
    labels = download(format="audacity", recording="ann")
    assert labels.text == "1.000000\t1.500000\tcard (0.90)\n10.500000\t11.000000\tcard (0.30)\n"
    assert labels.headers["content-disposition"].endswith("''ann.txt")
    names = zipfile.ZipFile(io.BytesIO(download(format="textgrid").content)).namelist()
    assert names == ["ann.TextGrid", "bobby.TextGrid", "mute.TextGrid"]
    assert download(q=MARKUP, format="textgrid").headers["content-disposition"].endswith("''b_odd_b.TextGrid")


@pytest.mark.parametrize(
    ("url", "status", "said"),
    [
        ("/api/search", 422, "q: field required"),
        ("/api/search?q=+", 422, "empty"),
        ("/api/search?q=a&exat=true", 422, "exat: there is no such parameter"),
        ("/api/search?q=a&threshold=nan", 422, "threshold"),
        ("/api/search?q=a&min_probability=1.5", 422, "min_probability"),
        ("/api/search?q=a&limit=-1", 422, "limit"),
        ("/api/search?q=a&start=5&end=1", 422, "empty or negative"),
        ("/api/search?q=a&limit=10001", 422, "10,000"),
        ("/api/search?q=a&offset=99999999999999999999", 422, "10,000"),
        ("/api/search?q=a&limit=101&context=true", 422, "limit is 100."),
        ("/api/search?q=" + "a" * 301, 422, "limit is 300"),
        ("/api/search?q=" + "a+" * 17, 422, "limit is 16"),
        ("/api/search?q=a+*+*+b*&pattern=true", 422, "limit is 2"),
        ("/api/search?pattern=true&q=" + "(a|b|c)" * 3, 422, "27 phrases"),
        ("/api/search?q=(a&pattern=true", 422, "of the pattern"),
        ("/api/search?q=" + "a" * 9000, 414, "8,192"),
        ("/api/audio?recording=ann&end=61", 422, "limit is 60"),
        ("/api/audio?recording=ann&start=2&end=1", 422, "after it starts"),
        ("/api/audio?recording=ann&start=99", 404, "ends before"),
        ("/api/words?utterance=zed&start=0&end=1", 404, "no such utterance"),
    ],
    ids=lambda value: str(value)[:40],
)
def test_a_bad_or_costly_request_is_refused_with_its_cause(client, url, status, said):
    response = client.get(url)
    assert response.status_code == status
    assert said in response.json()["detail"]


def test_odd_terms_never_fail_the_server(client):
    for term in [
        "\0",
        "a\0b",
        "\u202e",
        "<eps>",
        "'",
        "💳",
        "信用卡",
        "1" * 300,
        "%ff",
        "*",
        "@x",
        "\\",
        "a\nb",
        MARKUP,
    ]:
        for pattern in (False, True):
            assert client.get("/api/search", params={"q": term, "pattern": pattern}).status_code in (200, 422)


def test_all_hits_are_given_or_refused_and_never_cut_short(index):
    with client_of(index, limits=Limits(hits=40, downloaded_hits=40)) as client:
        assert search(client, **CARD, limit=0)["total"] == 4
        assert client.get("/api/search?q=again&exact=true&limit=0").status_code == 422
        assert client.get("/api/download?q=again&exact=true").status_code == 422


def test_a_bad_mark_is_refused_and_not_saved(client, index):
    changes = [{"recording": "zed"}, {"end": 0.5}, {"right": "yes"}, {"term": " "}, {"words": "x" * 20000}]
    assert [client.post("/api/marks", json=MARK | one).status_code for one in changes] == [404, 422, 422, 422, 413]
    for body in (
        b"{",
        b"\xff",
        b"[" * 9000,
        json.dumps(MARK | {"start": np.nan}),
        json.dumps(MARK | {"term": "\ud800"}),
    ):
        response = client.post("/api/marks", content=body, headers={"Content-Type": "application/json"})
        assert response.status_code in (400, 422)
    assert not (index.path / "marks.jsonl").exists()


def test_another_sites_page_cannot_mark_or_listen(client):
    for headers in ({"Origin": "http://other.test"}, {"Origin": "null"}, {"Sec-Fetch-Site": "same-site"}):
        assert client.post("/api/marks", json=MARK, headers=headers).status_code == 403
        assert client.get("/api/audio?recording=ann", headers=headers).status_code == 403
    assert (
        client.post("/api/marks", content=json.dumps(MARK), headers={"Content-Type": "text/plain"}).status_code == 415
    )
    assert client.get("/api/marks").json() == {"marks": []}
    assert client.post("/api/marks", json=MARK, headers={"Origin": str(client.base_url)}).status_code == 204


def test_without_a_token_only_loopback_names_are_answered(client):
    def status(host):
        return client.get("/", headers={"Host": host}).status_code

    assert {status(host) for host in ("localhost", "LOCALHOST:1", "127.0.0.1:8000", "[::1]:8000")} == {200}
    assert {status(host) for host in ("other.test", "localhost.other.test", "localhost:1@x", "192.0.2.1", "")} == {400}


def test_a_token_guards_all_data(index):
    with client_of(index, token="sesame", allowed_hosts=["speech.test"]) as client:
        paths = [
            "/openapi.json",
            *client.get("/openapi.json", headers={"Authorization": "Bearer sesame"}).json()["paths"],
        ]
        for sent in ({}, {"Authorization": "Bearer sesam"}, {"Authorization": "sesame"}):
            assert {client.get(path, headers=sent).status_code for path in paths} == {401}
        hosts = {"speech.test": 200, "192.0.2.1:80": 200, "other.test": 400}
        for host, status in hosts.items():
            assert (
                client.get("/api/info", headers={"Authorization": "Bearer sesame", "Host": host}).status_code == status
            )


def test_a_flood_is_slowed(index):
    with client_of(index, limits=Limits(rate=2)) as client:
        responses = [client.get("/") for _ in range(30)]
    assert [response.status_code for response in responses[:4]] == [200] * 4
    assert any(response.status_code == 429 and response.headers["retry-after"] for response in responses)


def test_slow_queries_hold_up_no_others_and_their_queue_is_bounded(index, monkeypatch):
    entered, release, real = threading.Semaphore(0), threading.Event(), index.answer

    def slow(request):
        if "*" in request.terms[0].words:
            entered.release()
            release.wait(120)
        return real(request)

    monkeypatch.setattr(index, "answer", slow)
    with client_of(index, limits=Limits(waiting=0)) as client:
        with ThreadPoolExecutor() as pool:
            try:
                stuck = [pool.submit(search, client, q=f"{word} *", pattern=True) for word in ("card", "credit")]
                assert entered.acquire(timeout=60)
                assert entered.acquire(timeout=60)
                assert client.get("/api/search?q=my+*&pattern=true").status_code == 429
                assert search(client, q="car*", pattern=True)["hits"]
                assert search(client, **CARD)["total"] == 4
                assert not any(one.done() for one in stuck)
            finally:
                release.set()
        assert all(one.result()["hits"] for one in stuck)


def test_the_pages_load_nothing_from_elsewhere(client):
    assert "default-src 'none'" in client.get("/").headers["content-security-policy"]
    for file in (Path(kwsfst.__file__).parent / "web/static").iterdir():
        assert set(re.findall(r"https?://[\w.]+", client.get(f"/static/{file.name}").text)) <= {"http://www.w3.org"}


def test_answers_fit_the_openapi_description(client):
    described = client.get("/openapi.json").json()["components"]["schemas"]
    answer = search(client, **CARD, context=True, explain=True)
    assert set(answer["hits"][0]) == set(described["Hit"]["properties"]) - {"phrase"}
    assert schemas.Results(**answer).model_dump(exclude_unset=True) == answer
    info = client.get("/api/info").json()
    assert schemas.Info(**info).model_dump() == info
    assert (info["recordings"], info["utterances"], info["speakers"]) == (4, 5, ["<i>s</i>", "a", "b", "m"])


def test_serve_refuses_to_start_unsafely_or_on_a_taken_port(index, cli, monkeypatch):
    monkeypatch.delenv("KWSFST_TOKEN", raising=False)
    for flags in (["--host", "0.0.0.0"], ["--allow-host", "speech.test"]):
        result = cli("serve", index.path, *flags)
        assert result.status == 1
        assert "--token" in result.err
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "is in use" in cli("serve", index.path, "--port", taken.getsockname()[1]).err


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGTERM")
def test_the_command_serves_quietly_until_it_is_stopped(index):
    command = [sys.executable, "-m", "kwsfst", "serve", index.path, "--port", "0"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as server:
        try:
            url = next(found[0] for line in server.stderr if (found := re.search(r"http://127\.0\.0\.1:\d+/", line)))
            with httpx.Client(base_url=url, timeout=120, trust_env=False) as client:
                assert search(client, **CARD)["total"] == 4
                assert not search(client, q="unheard", exact=True)["hits"]
                assert not search(client, q="unheard", recording="secret")["hits"]
            server.send_signal(signal.SIGTERM)
            assert server.wait(60) == 0
            assert server.stderr.read() == ""
        finally:
            server.kill()
