import bz2
import gzip
import lzma
import unicodedata

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kwsfst.errors import InputError
from kwsfst.formats import data_files
from kwsfst.formats.term_list import read_terms
from kwsfst.formats.text import decode, read_bytes, read_text

TEXT = "café au lait\nनमस्ते 北京\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_unicode_is_read_however_it_was_saved(encoding, end):
    assert decode(unicodedata.normalize("NFD", TEXT).replace("\n", end).encode(encoding)) == TEXT


@given(st.lists(st.text(st.characters(categories=["Lu", "Ll", "Lo", "Nd"]), min_size=1), min_size=1))
def test_any_words_survive_a_byte_order_mark(words):
    text = unicodedata.normalize("NFC", "\n".join(words))
    assert decode(text.encode("utf-16")) == decode(text.encode("utf-8-sig")) == text


@pytest.mark.parametrize(
    ("text", "encoding"),
    [("café", "cp1252"), ("кредитная карта", "cp1251"), ("신용 카드를 분실했습니다 오늘 바로 정지해 주세요", "euc_kr")],
)
def test_a_code_page_is_never_guessed(text, encoding):
    with pytest.raises(InputError, match="line 2: .*--encoding"):
        decode(f"one\n{text}".encode(encoding))
    assert decode(text.encode(encoding), encoding) == text


def test_one_encoding_flag_leaves_unicode_files_alone():
    assert decode("café".encode(), "cp1252") == decode("café".encode("utf-16"), "cp1252") == "café"


@pytest.mark.parametrize("compress", [gzip.compress, bz2.compress, lzma.compress])
def test_compressed_files_are_read_whole_or_refused(tmp_path, compress):
    path, packed = tmp_path / "file", compress(TEXT.encode())
    path.write_bytes(packed)
    assert read_text(path) == TEXT
    path.write_bytes(packed[:-9])
    with pytest.raises(InputError, match="cut short"):
        read_text(path)


def test_a_bomb_and_an_oversized_file_are_refused(tmp_path):
    (tmp_path / "bomb").write_bytes(gzip.compress(b"a" * 8_000_000) * 200)
    with pytest.raises(InputError, match="bomb"):
        read_bytes(tmp_path / "bomb")
    with pytest.raises(InputError, match="over 1 MB"):
        read_bytes(tmp_path / "bomb", limit=1 << 20)


def test_a_missing_file_names_its_neighbour(tmp_path):
    (tmp_path / "words.txt").touch()
    with pytest.raises(InputError, match="Did you mean .*words.txt"):
        read_text(tmp_path / "word.txt")
    with pytest.raises(InputError, match="folder"):
        read_text(tmp_path)


@pytest.mark.parametrize(
    "content",
    [
        "a rec 0.5 2.25\n\nb rec 3 -1\n",
        "utterance\trecording\tstart\tend\na\trec\t0.5\t2.25\nb\trec\t3\t-1\n",
        'Utterance ID,Recording,Start (s),End (s)\n"a","rec",0.5,2.25\nb,rec,3,-1\n,,,\n',
        "sep=;\na;rec;0,5;2,25\nb;rec;3;-1\n",
    ],
)
def test_segments_are_the_same_from_any_table(tmp_path, content):
    (tmp_path / "segments").write_text(content)
    assert data_files.read_segments(tmp_path / "segments") == {"a": ("rec", 0.5, 2.25), "b": ("rec", 3, None)}


@pytest.mark.parametrize("line", ["b rec 2 1", "b rec nan 1", "b rec 1", "a rec 0 2"])
def test_a_bad_segment_is_refused_by_line(tmp_path, line):
    (tmp_path / "segments").write_text(f"a rec 0 1\n{line}\n")
    with pytest.raises(InputError, match="line 2"):
        data_files.read_segments(tmp_path / "segments")


def test_commas_in_a_transcript_are_not_columns(tmp_path):
    (tmp_path / "text").write_text("a yes, please\nb no, thanks\nc\n")
    assert data_files.read_transcripts(tmp_path / "text") == {"a": ["yes,", "please"], "b": ["no,", "thanks"], "c": []}


def terms(tmp_path, content):
    (tmp_path / "terms").write_text(content)
    return read_terms(tmp_path / "terms")


@pytest.mark.parametrize(
    "content",
    [
        "credit card\n\nrefund",
        "# my list\n  credit   card \nrefund\nrefund\n",
        "credit\tcard\nrefund\n",
        'Keyword\n"credit card"\nrefund\n',
        "credit card,\nrefund,\n,\n",
        "KW-001 credit card\nKW-002 refund\n",
        "1\tcredit card\n2\trefund\n",
        "K17,credit card\nK40,refund\n",
        "id term\nfirst credit card\nsecond refund\n",
        "Our terms\nTerm;Notes;ID\ncredit card;urgent;a\nrefund;;b\n",
        '<kwlist><kw kwid="a"><kwtext>credit card</kwtext></kw><kw kwid="b"><kwtext>refund</kwtext></kw></kwlist>',
    ],
)
def test_a_term_list_is_the_same_however_it_is_laid_out(tmp_path, content):
    assert [term.text for term in terms(tmp_path, content)] == ["credit card", "refund"]


@pytest.mark.parametrize(
    "content", ["747 jet\n911 call", "mp3 player", "b52 bomber\nb12 pill", "1,000 dollars", "<unk>\n#1"]
)
def test_a_terms_first_word_is_not_mistaken_for_an_id(tmp_path, content):
    assert [term.text for term in terms(tmp_path, content)] == content.split("\n")


def test_a_table_gives_ids_pronunciations_and_attributes(tmp_path):
    (term,) = terms(tmp_path, "id,term,pronunciation,topic\nk1,nietzsche,N IY CH AH,people\nk1,nietzsche,N IY CH IY,\n")
    assert (term.kwid, term.pronunciations) == ("k1", ("N IY CH AH", "N IY CH IY"))
    assert term.attributes == {"topic": "people"}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("nietzsche\tN IY CH AH\nkant\tK AA N T\n", "no header"),
        ("KW-1 one\nKW-1 two\n", "used twice"),
        ('id,term\na,"one\ntwo"\n', "line break"),
        ("id,term\na,one,two\n", "3 cells"),
        ("\n# nothing\n", "no terms"),
    ],
)
def test_a_doubtful_term_list_is_refused(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        terms(tmp_path, content)
