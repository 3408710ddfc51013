import pickle

import pytest

from kwsfst.errors import InputError
from kwsfst.formats.lexicon import read_lexicon
from kwsfst.lattice.lexicon import Lexicon

CAT, REED, RED = ("K", "AE", "T"), ("R", "IY", "D"), ("R", "EH", "D")


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "lexicon.txt").write_bytes(text.encode(encoding))
    return read_lexicon(tmp_path / "lexicon.txt")


@pytest.mark.parametrize(
    "text",
    [
        "cat K AE T\nread R IY D\nread R EH D\n",
        "cat\tK AE T\r\n\r\nread\tR IY\tD\r\nread\tR EH D",
        "cat 1.0\tK AE T\nread 1.0\tR IY D\nread 1.0\tR EH D\n",
        "cat 1 K AE T\nread 1 R IY D\nread 1 R EH D\n",
        "cat 1.0 0.2 1.5 0.9 K AE T\nread 1.0 0.1 1.1 1.0 R IY D\nread 1.0 0.3 1.0 1.0 R EH D\n",
        "<eps> <eps> SIL\ncat cat K_B AE_I T_E\nread read R_B IY_I D_E\nread read R_B EH_I D_E\n",
        ";;; a comment\ncat  K AE T # an animal\nread  R IY D\nread(2)  R EH D\n",
        "cat K AE T\nread R IY D #1\nread R EH D #2\n",
        "cat [CAT] K AE T\nread [] R IY D\nread R EH D\n",
        'word,pronunciation\ncat,"K AE T"\nread,R IY D\nread,R,EH,D\n',
        "sep=;\nWord;Probability;Phones\ncat;1,0;K AE T\nread;0,5;R IY D\nread;0,5;R EH D\n",
        "cat K AE T\ncat K AE T\nread R IY D\nread R EH D\n",
    ],
)
def test_every_layout_gives_the_same_lexicon(tmp_path, text):
    assert dict(read(tmp_path, text).entries) == {"cat": [(CAT, 1.0)], "read": [(REED, 0.5), (RED, 0.5)]}


def test_probabilities_are_scaled_to_one_and_ranked(tmp_path):
    lexicon = read(tmp_path, "read 0.25 R IY D\nread 1.0 R EH D\n", "utf-16")
    assert lexicon.pronunciations("read") == [(RED, 0.8), (REED, 0.2)]


def test_odd_words_and_phones_are_kept(tmp_path):
    lexicon = read(tmp_path, '#HASH\tHH AE SH\nnew york\tN UW\nbleu\tb l 2\neux\t2\nab\t" a # b\nba\tb a\n')
    assert [lexicon.pronunciations(word)[0][0] for word in ("#hash", "new york", "eux", "ab")] == [
        ("HH", "AE", "SH"),
        ("N", "UW"),
        ("2",),
        ('"', "a", "b"),
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("cat K AE T\ndog\n", "line 2: the word 'dog' has no phones"),
        ("cat 1.0 K AE T\ndog 0.0 D AO G\n", "line 2: the probability"),
        ("cat 1.0 K AE T\ndog n/a D AO G\ntack 1.0 T AE K\n", "line 2: 'n/a' is not a probability"),
        ("My words\ncat\tK AE T\ndog\tD AO G\n", "line 1: this looks like a title"),
        ("<eps> 0\ncat 1\n", "symbol table"),
        ("1 1 5 6\n2 2 7\n", "align_lexicon.int"),
    ],
)
def test_a_bad_lexicon_is_explained(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)


def test_kaldis_two_forms_of_one_lexicon_agree(samples):
    folder = samples / "kaldi-mandarin"
    plain = read_lexicon(folder / "lm/dict/lexicon.txt")
    aligned = read_lexicon(folder / "exp/tri/graph/phones/align_lexicon.txt")
    assert {row[:2] for row in plain.rows()} == {row[:2] for row in aligned.rows()}
    assert plain.pronunciations("北京") == [(("b", "ei3", "j", "ing1"), 1.0)]


def test_the_exact_spelling_is_tried_before_the_folded_one():
    lexicon = Lexicon.from_rows([("US", ["Y", "UW"], 1), ("us", ["AH", "S"], 1), ("Café", ["K"], 1)])
    assert [lexicon.pronunciations(word)[0][0][0] for word in ("US", "us", "CAFE\u0301")] == ["Y", "AH", "K"]
    assert lexicon.pronunciations("them") == []


def test_a_lexicon_survives_storage_and_merging():
    one = Lexicon.from_rows([("read", REED, 1)])
    two = Lexicon.from_rows([("read", RED, 1), ("猫", CAT, 1)])
    both = pickle.loads(pickle.dumps(Lexicon.from_bytes(one.merged(two).to_bytes())))
    assert dict(both.entries) == {"read": [(REED, 0.5), (RED, 0.5)], "猫": [(CAT, 1.0)]}
    assert both.merged(two) == both
    assert both.merged(one).merged(one) == both
    assert len(Lexicon.from_bytes(Lexicon.from_rows([]).to_bytes())) == 0
    with pytest.raises(InputError, match="cannot load"):
        Lexicon.from_bytes(both.to_bytes()[:-9])
