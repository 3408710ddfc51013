import io
import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from kwsfst import Index, InputError
from kwsfst.confidence.marks import Mark, Marks, read_marks
from kwsfst.evaluation import Reference
from tests.web.conftest import sausage, write_wav

FIRST = Mark("card", "ann", "1", 1.0, 1.5, True)
SECOND = Mark("card", "bobby", "1", 0.5, 1.0, False)


@pytest.fixture
def marks(tmp_path):
    marks = Marks(tmp_path / "m.jsonl")
    marks.add([FIRST, SECOND])
    return marks


def test_a_later_mark_replaces_or_withdraws_the_one_at_its_place(marks):
    again, beside = Mark(" CARD", "ann", "A", 1.04, 1.48, False), FIRST._replace(start=1.5, end=2.0)
    marks.add([again, beside, SECOND._replace(right=None)])
    assert list(read_marks(marks.path)) == [again._replace(term="CARD"), beside]


def test_a_mark_belongs_to_one_term_and_channel(index, tmp_path):
    marks = Marks(tmp_path / "m.jsonl")
    marks.add([FIRST._replace(channel="2"), FIRST._replace(term="cart", right=False), SECOND])
    assert marks.verdicts(index.search(["card", "cart"], exact=True)).tolist() == [0, -1, 0, 0, 0, -1]


def test_writers_that_share_a_file_lose_no_mark(marks):
    def write(writer):
        own = marks if writer % 2 else Marks(marks.path)
        for second in range(10):
            own.add([Mark("card", f"r{writer}", "1", second, second + 0.5, True)])

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(write, range(4)))
    assert len(marks) == len(read_marks(marks.path)) == 42


def test_a_crash_at_any_byte_loses_only_the_mark_being_saved(marks):
    whole = marks.path.read_bytes()
    for cut in range(whole.rindex(b'{"term"'), len(whole) - 1, 7):
        marks.path.write_bytes(whole[:cut])
        Marks(marks.path).add([third := FIRST._replace(recording="cy")])
        assert list(read_marks(marks.path)) == [FIRST, third]


@pytest.mark.parametrize("encoding", ["utf-16", "utf-8-sig"])
def test_a_file_saved_again_by_an_editor_can_be_added_to(marks, encoding):
    marks.path.write_bytes(marks.path.read_text().rstrip().replace("\n", "\r\n").encode(encoding))
    marks.add([third := FIRST._replace(recording="cafe\u0301")])
    assert list(read_marks(marks.path)) == [FIRST, SECOND, third]


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ('"format_version": 1', '"format_version": 2', "format version 2"),
        ("kwsfst-marks", "notes", "not a marks file"),
        ("true", '"no"', "line 2: a mark's verdict"),
        ('"start": 1.0', '"start": NaN', "line 2: a mark cannot run"),
        ('"start": 1.0, ', "", "line 2: .* no start"),
        ("false", "maybe", "line 3: malformed"),
    ],
)
def test_a_bad_file_is_named_and_left_alone(marks, old, new, said):
    marks.path.write_text(text := marks.path.read_text().replace(old, new))
    with pytest.raises(InputError, match=said):
        marks.add([FIRST])
    assert marks.path.read_text() == text


def test_marks_outlive_compaction_and_apply_to_a_merged_index(index, tmp_path):
    Marks(index.path).mark(index.search("card", exact=True)[1], False)
    Index.build(index.path, [sausage("new", ["card"])], jobs=1)
    index.remove("mute")
    index.compact(jobs=1)
    merged = Index.merge(tmp_path / "merged.idx", [index.path])
    for searched in (index, merged):
        last = read_marks(index.path).rerank(searched.search("card", exact=True))[-1]
        assert (last.recording, last.score, last.decision) == ("bobby", 0, False)


def test_the_references_hold_each_right_word_once(marks, tmp_path):
    phrase = Mark("credit card", "ann", "1", 0.5, 1.5, True)
    marks.add([phrase, Mark("lo*", "ann", "1", 2.0, 2.5, True, words="lost")])
    marks.write_rttm(stream := io.StringIO())
    (tmp_path / "ref.rttm").write_text(stream.getvalue())
    reference = Reference.read(tmp_path / "ref.rttm")
    words = [reference.words[word] for word in reference.word]
    assert (reference.places, words) == ([("ann", "1")], ["credit", "card", "lost"])
    assert (reference.start.tolist(), reference.end.tolist()) == ([0.5, 1.1, 2.0], [1.1, 1.5, 2.5])


def test_the_command_adds_counts_and_exports(index, marks, tmp_path, cli):
    assert "no marks yet" in cli("marks", index.path).err
    cli("search", index.path, "cart", "--exact", "-o", tmp_path / "bad.csv")
    result = cli("marks", index.path, "--wrong", tmp_path / "bad.csv", "--add", marks.path)
    assert result.out == "right  wrong  term\n    1      1  card\n    0      2  cart\n"
    cli("marks", index.path, "-o", tmp_path / "ref.rttm")
    assert (tmp_path / "ref.rttm").read_text() == "LEXEME ann 1 1.000 0.500 card lex <NA> <NA>\n"
    assert json.loads(cli("marks", index.path, "--format", "jsonl").out.splitlines()[0])["format_version"] == 1
    assert cli("marks", marks.path, "-o", marks.path).status == 1
    assert len(marks) == 2


def test_a_hit_that_sounds_like_a_right_mark_overtakes_one_that_sounds_like_a_wrong_mark(tmp_path):
    time, noise = np.arange(24000) / 16000, np.random.default_rng(0)
    sweeps = {"up": 300 * time + 1500 * time**2, "down": 5200 * time - 1500 * time**2}
    posteriors = {"up1": 0.5, "down1": 0.5, "up2": 0.48, "down2": 0.52, "up3": 0.47, "down3": 0.53}
    for name in posteriors:
        write_wav(tmp_path / f"{name}.wav", 8000 * np.sin(2 * np.pi * sweeps[name[:-1]]) + noise.normal(0, 200, 24000))
    lattices = [sausage(name, ["a", {"card": p, "cart": 1 - p}, "b"]) for name, p in posteriors.items()]
    audio = {name: tmp_path / f"{name}.wav" for name in posteriors}
    hits = Index.build(tmp_path / "i", lattices, audio=audio, jobs=1).search("card", exact=True)
    marks = Marks(tmp_path / "i")
    marks.add([Mark("card", "up1", "1", 0.5, 1, True), Mark("card", "down1", "1", 0.5, 1, False)])
    assert hits[0].recording == "down3"
    assert [hit.recording[:-1] for hit in marks.rerank(hits)] == ["up"] * 3 + ["down"] * 3
