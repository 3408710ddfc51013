"""Damaged and missing files: found by verify, an error in a search, and mended by a repair."""

import json
import random
import shutil

import pytest

from kwsfst import Index, InputError, KwsfstError
from kwsfst.errors import DamagedIndexError
from kwsfst.index.manifest import FORMAT_VERSION, MANIFEST, SPARE, read_manifest
from kwsfst.index.upkeep.repair import repair
from kwsfst.index.verify import verify
from kwsfst.lattice.lexicon import Lexicon
from tests.archive.calls import TERMS, assert_same_answers, calls
from tests.core.paths import build
from tools.kill_writers import leftovers

LARGE = range(100, 300)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    """A segment with call0 and call2, from which call1 was removed, and one of many blocks."""
    path = tmp_path_factory.mktemp("whole") / "index"
    build(path, calls([0, 1, 2]), lexicon=Lexicon.from_rows([("red", ["R"], 1)]), audio={"call0": "/0.wav"})
    index = build(path, calls(LARGE))
    index.remove("call1")
    return index


@pytest.fixture
def folder(whole, tmp_path):
    return shutil.copytree(whole.path, tmp_path / "index")


def flip(path, at, mask=1):
    data = bytearray(path.read_bytes())
    data[at] ^= mask
    path.write_bytes(data)


HARMS = {
    "flipped": lambda path: flip(path, 10),
    "header destroyed": lambda path: path.write_bytes(path.read_bytes()[:-300] + bytes(300)),
    "cut": lambda path: path.write_bytes(path.read_bytes()[:-1]),
    "empty": lambda path: path.write_bytes(b""),
    "longer": lambda path: path.write_bytes(path.read_bytes() + b"\0"),
    "missing": lambda path: path.unlink(),
}


def segment_file(folder, number):
    return folder / read_manifest(folder).segments[number].file.name


@pytest.mark.parametrize("harm", HARMS)
def test_verify_finds_harm_to_any_file(folder, harm):
    files = [path for path in folder.iterdir() if path.stat().st_size]
    assert len(files) >= 8
    assert verify(folder) == []
    for path in files:
        data = path.read_bytes()
        HARMS[harm](path)
        assert [damage.file for damage in verify(folder)] == [path]
        path.write_bytes(data)


@pytest.mark.parametrize("harm", HARMS)
def test_verify_names_the_recordings_of_a_damaged_segment(folder, cli, harm):
    path = segment_file(folder, 0)
    HARMS[harm](path)
    result = cli("verify", folder)
    assert result.status == 1
    assert path.name in result.out
    assert result.out.endswith("(2): call0 call2\n")
    assert json.loads(cli("verify", folder, "--json").out)["damage"][0]["recordings"] == ["call0", "call2"]


def test_a_damaged_index_gives_an_error_or_the_right_answer(whole, folder):
    def everything(index):
        snapshot = index.snapshot
        hits = index.search(TERMS, exact=True, limit=20, end=250)
        return list(hits), index.lattice("call150-1").best_words(), snapshot.audio, snapshot.lexicon

    draw, right, errors = random.Random(0), everything(whole), 0
    files = [segment_file(folder, 1)] * 12 + sorted(path for path in folder.iterdir() if path.stat().st_size)
    for _ in range(120):
        path = draw.choice(files)
        data = path.read_bytes()
        at = draw.choice([draw.randrange(len(data))] * 3 + [len(data) - 1 - draw.randrange(min(len(data), 40))])
        if draw.random() < 0.1:
            path.write_bytes(data[:at])
        else:
            flip(path, at, 1 << draw.randrange(8))
        try:
            assert everything(Index.open(folder)) == right
        except KwsfstError as error:
            assert path.name in str(error)
            errors += 1
        assert [damage.file for damage in verify(folder)] == [path]
        path.write_bytes(data)
    assert errors > 60


@pytest.mark.parametrize("harm", ["flipped", "header destroyed", "missing"])
def test_lost_recordings_can_be_indexed_again_after_a_repair(whole, folder, cli, harm):
    HARMS[harm](segment_file(folder, 0))
    with pytest.raises(DamagedIndexError, match="kwsfst verify"):
        build(folder, calls([0, 2]))
    result = cli("verify", folder, "--repair")
    assert result.status == 0
    assert "again (2): call0 call2" in result.out
    assert verify(folder) == []
    assert not leftovers(folder)
    assert build(folder, calls([0, 2])).report.added == 6
    assert_same_answers(Index.open(folder), whole)


def test_index_does_not_say_that_a_damaged_utterance_is_already_there(folder):
    path = segment_file(folder, 1)
    flip(path, path.stat().st_size * 3 // 4)
    with pytest.raises(DamagedIndexError, match=path.name):
        build(folder, calls([150]))


def test_a_repair_keeps_the_utterances_that_can_still_be_read(whole, folder):
    path = segment_file(folder, 1)
    container = whole.snapshot.segments[1].container
    flip(path, container.entry("records")[1] // 2)
    lost = repair(folder).recordings
    assert 0 < len(lost) < len(LARGE) / 2
    build(folder, calls([int(name[4:]) for name in lost]))
    assert_same_answers(Index.open(folder), whole)


@pytest.mark.parametrize("harm", ["flipped", "missing"])
def test_the_manifest_and_the_spare_files_are_restored_with_no_loss(whole, folder, harm):
    for name in (MANIFEST, SPARE, read_manifest(folder).segments[0].recordings.name):
        HARMS[harm](folder / name)
        if name == MANIFEST:
            with pytest.raises(DamagedIndexError, match="--repair"):
                build(folder, calls([5]))
        assert repair(folder).recordings == [] == verify(folder)
    assert_same_answers(Index.open(folder), whole)


def test_an_index_that_has_lost_both_manifests_is_not_cleared(folder):
    (folder / MANIFEST).unlink()
    (folder / SPARE).unlink()
    files = set(folder.iterdir())
    for attempt in (lambda: build(folder, calls([5])), lambda: repair(folder)):
        with pytest.raises(DamagedIndexError):
            attempt()
    assert set(folder.iterdir()) == files
    assert "call2" in verify(folder)[0].recordings


def test_damage_is_not_copied_under_new_checksums(folder, tmp_path):
    flip(segment_file(folder, 0), 10)
    flip(segment_file(folder, 1), segment_file(folder, 1).stat().st_size // 2)
    for attempt in (lambda: Index.merge(tmp_path / "all", [folder]), Index.open(folder).compact):
        with pytest.raises(DamagedIndexError):
            attempt()
    assert len(verify(folder)) == 2
    assert not leftovers(folder)
    assert not (tmp_path / "all").exists()


def test_a_newer_format_is_refused_by_name_and_left_alone(folder, cli):
    newer = json.dumps({"format_version": FORMAT_VERSION + 1})
    (folder / MANIFEST).write_text(newer)
    files = set(folder.iterdir())
    for command in (["info"], ["compact"], ["verify"], ["verify", "--repair"]):
        result = cli(*command, folder)
        assert result.status == 1
        assert f"format version {FORMAT_VERSION + 1}" in result.err
    with pytest.raises(InputError, match="Upgrade"):
        build(folder, calls([5]))
    assert set(folder.iterdir()) == files
    assert (folder / MANIFEST).read_text() == newer
