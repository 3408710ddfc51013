import io
import zipfile

import numpy as np
import openpyxl
import pytest

from kwsfst import Index, Lattice, read_lattices
from kwsfst.api.request import as_terms
from kwsfst.errors import InputError
from kwsfst.formats.matrices import read_matrices
from kwsfst.formats.term_list import read_terms


def texts(tmp_path, content):
    (tmp_path / "list").write_bytes(content.encode() if isinstance(content, str) else content)
    return [(term.kwid, term.text) if term.kwid else term.text for term in read_terms(tmp_path / "list")]


def workbook(*rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


@pytest.mark.parametrize(
    ("content", "terms"),
    [
        ("refund /1e-20/\nlate fee/1.0E-5/ \r\n24/7\nand/or /1/", ["refund", "late fee", "24/7", "and/or"]),
        ('["refund", "Smith, John", 747, 1.50]', ["refund", "Smith, John", "747", "1.50"]),
        ('{"keywords": [{"id": "K1", "text": "late fee"}, "refund"]}', [("K1", "late fee"), "refund"]),
        ('```json\n// from the wiki\n["refund"]\n```', ["refund"]),
        ("[noise]\nrefund", ["[noise]", "refund"]),
    ],
)
def test_sphinx_and_json_lists_give_their_terms(tmp_path, content, terms):
    assert texts(tmp_path, content) == terms


@pytest.mark.parametrize(
    ("rows", "terms"),
    [
        ([["Smith, John"], [747.0], ["747 jet"]], ["Smith, John", "747", "747 jet"]),
        ([["Keywords"], ["refund"]], ["refund"]),
        ([[], [None, "Our list"], [], [None, "ID", "Term"], [None, 1, "late fee"]], [("1", "late fee")]),
        ([["KW-1", "refund"], ["KW-2", "late fee"]], [("KW-1", "refund"), ("KW-2", "late fee")]),
    ],
)
def test_a_sheet_gives_its_terms(tmp_path, rows, terms):
    assert texts(tmp_path, workbook(*rows)) == terms


def test_a_cover_sheet_is_not_taken_for_the_list(tmp_path, caplog):
    book = openpyxl.load_workbook(io.BytesIO(workbook(["term"], ["refund"])))
    book.create_sheet("Cover", 0).append(["Exported today"])
    book.save(tmp_path / "list.xlsx")
    assert [term.text for term in read_terms(tmp_path / "list.xlsx")] == ["refund"]
    assert "only 'Sheet' is read" in caplog.text


@pytest.mark.parametrize(
    ("content", "note"),
    [
        ("id,term\nK1,\nK2,refund\n", "empty row 2"),
        ('[null, "refund", " "]', "empty items 1, 3"),
        (workbook(["term"], [], ["refund"]), "empty row 2"),
        ('<kwlist><kw kwid="K1"><kwtext/></kw><kw kwid="K2"><kwtext>refund</kwtext></kw></kwlist>', "empty term K1"),
    ],
    ids=["csv", "json", "xlsx", "kwlist"],
)
def test_an_empty_row_is_passed_over_with_a_note(tmp_path, caplog, content, note):
    assert len(texts(tmp_path, content)) == 1
    assert note in caplog.text


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ('["refund",\n"late fee"', "line 2: the list is not valid JSON"),
        ('[["refund", "fee"]]', "item 1 is not a term"),
        ('{"a": "b", "c": "d"}', "item 1 is not a term"),
        (workbook(["refund", "fee"], ["late", "card"]), "columns but no header"),
        (b"PK\x03\x04 and no more", "not an Excel workbook"),
    ],
    ids=range(5),
)
def test_a_list_that_is_unclear_is_refused(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        texts(tmp_path, content)


class Frame:
    """What pandas and Polars frames have in common."""

    def __init__(self, **columns):
        self.columns, self._rows = list(columns), list(zip(*columns.values(), strict=True))

    def to_numpy(self):
        return np.array(self._rows, object)


def test_a_data_frame_gives_its_rows_and_not_its_heading():
    assert [term.text for term in as_terms(Frame(company=["refund", np.nan, None, "fee"]))] == ["refund", "fee"]
    assert [term.id for term in as_terms(Frame(id=["K1"], term=["fee"]))] == ["K1"]
    with pytest.raises(InputError, match="none of its columns"):
        as_terms(Frame(a=["K1"], b=["fee"]))


@pytest.fixture(scope="module")
def bomb(tmp_path_factory):
    path = tmp_path_factory.mktemp("bomb") / "zeros.npz"
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.npy", b"")
        archive.infolist()[0].file_size = 1 << 29
    return path


@pytest.mark.parametrize("read", [read_matrices, read_terms, lambda path: list(read_lattices(path))])
def test_a_zip_obeys_the_limit_on_unpacked_size(bomb, read):
    with pytest.raises(InputError, match="300 times its size"):
        read(bomb)


@pytest.fixture(scope="module")
def index(tmp_path_factory):
    said = Lattice.from_words("call", [("credit", 0, 1), ("card", 2.5, 3), ("fee", 3, 4)])
    return Index.build(tmp_path_factory.mktemp("lists") / "calls.idx", [said], tiers=["word"]).path


def test_many_unknown_terms_get_one_warning(cli, index):
    result = cli("search", index, "--exact", *(f"zebra{letter}" for letter in "abcdefghijkl"))
    assert result.err.count("warning") == 1
    assert "12 terms" in result.err


@pytest.mark.parametrize(("term", "said"), [("credit card", True), ("card fee", False), ("credit fee", False)])
def test_a_phrase_that_fails_only_on_a_pause_says_so(cli, index, term, said):
    assert ("--max-silence 2" in cli("search", index, term).err) == said


@pytest.mark.parametrize("exact", [True, False])
def test_python_has_that_note_too(index, exact, caplog):
    notes = Index.open(index).search(["card fee", "credit card", "credit fee"], exact=exact).notes
    assert [note.term.text for note in notes if "max_silence=2" in note.reason] == ["credit card"]
    assert "long pause" in caplog.text
