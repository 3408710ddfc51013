import os
import time

import pytest

from kwsfst import Index, InputError
from tests.library.talks import write_captions


def until(holds, seconds=120):
    deadline = time.monotonic() + seconds
    while not holds() and time.monotonic() < deadline:
        time.sleep(0.05)
    return holds()


def test_a_missing_folder_is_refused_before_an_index_is_made(tmp_path):
    with pytest.raises(InputError, match="no such folder"):
        Index.watch(tmp_path / "index", tmp_path / "talks")
    assert not (tmp_path / "index").exists()


def test_a_watcher_opens_an_empty_index_and_stops_in_the_middle_of_a_sync(tmp_path):
    write_captions(tmp_path / "a.vtt", "red")
    with Index.watch(tmp_path / "index", tmp_path) as watcher:
        assert len(Index.open(tmp_path / "index").search("red")) == 0
        assert until(lambda: watcher._worker)
    assert watcher._worker.returncode == -9
    assert watcher.status.error is None


@pytest.mark.slow
def test_a_watcher_indexes_what_is_dropped_in_and_reports_what_fails(tmp_path):
    folder = tmp_path / "talks"
    folder.mkdir()
    with Index.watch(folder / "index", folder, tiers="word") as watcher:
        index = Index.open(folder / "index")
        assert watcher.wait(120)
        (folder / "bad.vtt").write_bytes(b"\0")
        write_captions(folder / "a.vtt", "red")
        # Sooner than it would look by itself.
        assert until(lambda: watcher.status.busy, 10)
        assert watcher.wait(120)
        assert [hit.recording for hit in index.search("red")] == ["a"]
        assert [failure["file"] for failure in watcher.status.as_dict()["failed"]] == ["bad.vtt"]
        assert watcher.status.commits
        os.unlink(folder / "a.vtt"), os.unlink(folder / "bad.vtt")
        assert watcher.wait(120)
        assert "Is its disk mounted" in watcher.status.error
        assert len(index.search("red")) == 1
