"""Whole recordings by byte ranges, and clips."""

import csv
import io
import json
import socket
import wave
import zipfile
from pathlib import Path

import av
import numpy as np
import pytest

from kwsfst import Index
from kwsfst.web import ranges
from tests.web.conftest import client_of, samples_of, sausage


def greys(video):
    """Of each frame. `write_video` makes them five times the second."""
    with av.open(io.BytesIO(video)) as file:
        return [frame.to_ndarray(format="rgb24").mean() for frame in file.decode(video=0)]


def samples_in(data):
    with wave.open(io.BytesIO(data)) as sound:
        return np.frombuffer(sound.readframes(10**7), np.int16)


@pytest.mark.parametrize(
    ("asked", "status", "part"),
    [
        ("bytes=0-", 206, slice(None)),
        ("bytes=10-19", 206, slice(10, 20)),
        ("bytes=-7", 206, slice(-7, None)),
        ("bytes=5-999999999", 206, slice(5, None)),
        ("bytes=0-1,5-6", 200, slice(None)),
        ("", 200, slice(None)),
    ],
)
def test_a_file_is_served_by_byte_range(talks_client, talks, asked, status, part):
    response = talks_client.get("/api/media?recording=budget", headers={"Range": asked})
    assert response.status_code == status
    assert response.content == Path(talks.snapshot.audio["budget"]).read_bytes()[part]
    assert response.headers["content-type"] == "video/mp4"


def test_a_range_past_the_end_is_refused_with_the_size(talks_client, talks):
    response = talks_client.get("/api/media?recording=budget", headers={"Range": "bytes=999999999-"})
    assert response.status_code == 416
    assert response.headers["content-range"] == f"bytes */{Path(talks.snapshot.audio['budget']).stat().st_size}"


def test_any_recording_is_a_wav_whose_every_range_fits_the_whole(talks_client):
    whole = talks_client.get("/api/media?recording=older&wav=true").content
    assert np.array_equal(samples_in(whole), samples_of("older"))
    for first, last in ((0, 3), (41, 46), (100_001, 100_004), (len(whole) - 3, len(whole) - 1)):
        part = talks_client.get("/api/media?recording=older&wav=true", headers={"Range": f"bytes={first}-{last}"})
        assert part.content == whole[first : last + 1]


def test_a_paused_player_neither_loads_the_whole_file_nor_troubles_the_servers_end(index, monkeypatch, capfd):
    read = []
    endless = ranges.Content(10**12, "audio/wav", lambda begin, end: read.append(end) or bytes(end - begin))
    monkeypatch.setattr(ranges, "of_file", lambda *_: endless)
    with socket.socket() as player:
        with client_of(index) as client:
            player.connect(("127.0.0.1", client.base_url.port))
            player.sendall(b"GET /api/media?recording=ann HTTP/1.1\r\nHost: localhost\r\nRange: bytes=0-\r\n\r\n")
            assert player.recv(12) == b"HTTP/1.1 206"
    assert max(read) < 10**8
    assert capfd.readouterr().err == ""


def test_a_file_that_is_not_media_is_not_served(tmp_path):
    (tmp_path / "notes.wav").write_text("private notes")
    index = Index.build(tmp_path / "i", [sausage("a", ["x"])], audio={"a": str(tmp_path / "notes.wav")}, jobs=1)
    with client_of(index) as client:
        response, whole = client.get("/api/media?recording=a"), client.get("/api/recording?recording=a")
    assert response.status_code == 404
    assert str(tmp_path) not in response.text + whole.text
    assert "cannot decode" in whole.json()["no_media"]


def test_a_key_opens_one_recordings_media_and_nothing_else(talks):
    with client_of(talks, token="sesame") as client:
        whole = client.get("/api/recording?recording=budget", headers={"Authorization": "Bearer sesame"})
        key = whole.json()["media"]["key"]
        assert client.get(f"/api/media?recording=budget&key={key}").status_code == 200
        assert client.get(f"/api/media?recording=older&key={key}").status_code == 401
        assert client.get(f"/api/media?recording=budget&key={key}&recording=older").status_code == 401
        assert client.get(f"/api/recording?recording=budget&key={key}").status_code == 401


def test_a_video_that_browsers_cannot_play_gives_its_picture_in_pieces(talks_client):
    assert talks_client.get("/api/recording?recording=older").json()["media"]["type"] is None
    piece = greys(talks_client.get("/api/picture?recording=older&start=10&end=20").content)
    assert (piece[0], piece[-1]) == pytest.approx((5 * 10, 5 * 15), abs=3)


def test_a_clip_of_audio_holds_its_own_samples(client):
    response = client.get("/api/clip?recording=ann&start=1&end=2.5")
    assert np.array_equal(samples_in(response.content), samples_of("ann")[16000:40000])
    assert response.headers["content-disposition"].endswith("''ann-0m01s.wav")


def test_the_likely_hits_are_cut_joined_and_put_on_a_timeline(client):
    def download(format):
        return client.get("/api/download", params={"q": "card", "exact": True, "around": 0.5, "format": format})

    archive = zipfile.ZipFile(io.BytesIO(download("clips").content))
    rows = list(csv.DictReader(io.StringIO(archive.read("clips.csv").decode())))
    parts = [samples_of("ann")[8000:32000], samples_of("bobby")[:24000]]
    assert [row["recording"] for row in rows] == ["ann", "bobby"]
    assert np.array_equal(samples_in(archive.read(rows[0]["file"])), parts[0])
    assert np.array_equal(samples_in(download("joined").content), np.concatenate(parts))
    (track,) = json.loads(download("otio").content)["tracks"]["children"]
    assert [clip["name"] for clip in track["children"]] == ["ann", "bobby"]
