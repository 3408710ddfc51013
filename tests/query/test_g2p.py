import itertools
import math
import random

import numpy as np
import pynini
import pytest

from kwsfst.errors import InputError, QueryError
from kwsfst.formats.lexicon import read_lexicon
from kwsfst.lattice.lexicon import Lexicon, offsets, pack, unpack
from kwsfst.query import english
from kwsfst.query.g2p import G2P
from kwsfst.query.g2p_align import Sequences
from kwsfst.query.g2p_ngram import NATS, estimate, search
from kwsfst.query.pronounce import Pronouncer
from kwsfst.values.term import Term
from tools.evaluate_g2p import errors, split

# A made-up language: "c" is soft before "i", "sh" is one phone, "x" is two, and a last "e" is silent.
SYLLABLES = {"ca": "K A", "ci": "S I", "sha": "SH A", "xo": "K S O", "so": "S O", "ti": "T I", "ha": "H A"}


def made_up(parts, ending=""):
    return "".join(parts) + ending, " ".join([*(SYLLABLES[part] for part in parts), ending[:1].upper()]).split()


ENTRIES = [made_up(parts, ending) for parts in itertools.product(SYLLABLES, repeat=3) for ending in ("", "te")]
random.Random(0).shuffle(ENTRIES)
LEXICON = Lexicon.from_rows([("<unk>", ["SPN"], 1), *((word, phones, 1) for word, phones in ENTRIES[40:])])


@pytest.fixture(scope="module")
def g2p():
    return G2P.train(LEXICON)


@pytest.mark.parametrize("thorough", [False, True])
def test_spelling_rules_carry_over_to_new_words(thorough):
    model = G2P.from_bytes(G2P.train(LEXICON, thorough).to_bytes())
    guesses = model.pronounce_all([word.upper() for word, _ in ENTRIES[:40]], 3)
    assert [list(found[0][0]) for found in guesses] == [phones for _, phones in ENTRIES[:40]]
    for found in guesses:
        weights = [weight for _, weight in found]
        assert len(dict(found)) == len(found) <= 3
        assert weights == sorted(weights, reverse=True)
        assert sum(weights) == pytest.approx(1)


def test_training_and_storage_are_repeatable(g2p):
    assert G2P.train(LEXICON).to_bytes() == g2p.to_bytes()
    assert G2P.from_bytes(g2p.to_bytes()).pronounce("ctech") == g2p.pronounce("ctech")


def test_a_damaged_model_is_refused_before_any_search(g2p):
    header, arrays = unpack(G2P._KIND, g2p.to_bytes())
    arrays[6][-1] = 10**8
    with pytest.raises(InputError, match="damaged"):
        G2P.from_bytes(pack(G2P._KIND, header, arrays))


def test_the_n_gram_is_a_distribution_and_the_open_beam_finds_every_sequence():
    rows = [[0, 1], [1], [0, 1], [1, 1], [0], [0, 0, 1], [1], [0]]
    model = estimate(Sequences(offsets(map(len, rows)), np.concatenate(rows)), 2, 3)
    total = 0.0
    for length in range(12):
        paths, costs = np.empty((length, 2**length), np.int32), np.empty((1, 2**length), np.int32)
        word = Sequences(offsets([length]), np.zeros(length, np.int32))
        search(model, np.array([0, 2, 3], np.int32), word, 10**6, paths, costs)
        assert len({tuple(path) for path in paths.T}) == 2**length
        assert (np.diff(costs[0]) >= 0).all()
        total += np.exp(-NATS * costs).sum()
    assert total == pytest.approx(1, abs=0.05)  # stored costs are rounded


def test_openfst_finds_the_same_pronunciations(g2p):
    fst = g2p.to_fst()
    for word, phones in ENTRIES[:10]:
        spelled = pynini.accep(" ".join(word), token_type=fst.input_symbols())
        assert pynini.shortestpath(spelled @ fst).string(fst.output_symbols()).split() == phones


def test_accents_are_dropped_but_foreign_letters_are_reported(g2p):
    assert g2p.pronounce("ça-ti")[0][0] == ("K", "A", "T", "I")
    for word, message in (("caж", "symbol 'ж'"), ("--", "no letter"), ("ca" * 51, "limit is 100"), ("unk", "'u'")):
        with pytest.raises(QueryError, match=message):
            g2p.pronounce(word)
    assert [bool(found) for found in g2p.pronounce_all(["ж", "ca", ""])] == [False, True, False]


@pytest.mark.parametrize("rows", [[], [("<unk>", ["SPN"], 1)], [("w", "D AH B AH L Y UW".split(), 1)]])
def test_a_lexicon_with_nothing_to_learn_pronounces_nothing(rows):
    model = G2P.from_bytes(G2P.train(Lexicon.from_rows(rows)).to_bytes())
    assert model.pronounce_all(["w"]) == [[]]


def test_held_out_indonesian_words_are_mostly_right(samples):
    lexicon = read_lexicon(samples / "kaldi-indonesian/data/local/dict/lexicon.txt")
    training, words = split(lexicon, 0)
    _, phone_error, missed = errors(G2P.train(training), lexicon, words)
    assert phone_error < 0.08
    assert missed < 0.15


def small_pronouncer(g2p):
    rows = [("the", "DH AH", 3), ("the", "DH IY", 1), ("doctor", "D AA K", 1), ("twenty", "T W", 1), ("one", "W N", 1)]
    return Pronouncer(Lexicon.from_rows((word, phones.split(), weight) for word, phones, weight in rows), g2p)


def said(pronouncer, term, n=5):
    return {" ".join(phones): weight for phones, weight in pronouncer.term(term, n)}


def test_a_term_joins_the_lexicon_its_readings_and_g2p(g2p):
    pronouncer = small_pronouncer(g2p)
    assert said(pronouncer, "The Dr") == pytest.approx({"DH AH D AA K": 0.75, "DH IY D AA K": 0.25})
    assert said(pronouncer, "21") == {"T W W N": 1.0}
    assert said(pronouncer, "one shacite", 1) == {"W N SH A S I T": 1.0}
    prepared = small_pronouncer(g2p)
    prepared.prepare(["one cacah", "жж"])
    assert said(prepared, "one cacah") == pytest.approx(said(pronouncer, "one cacah"))


def test_a_long_term_gives_its_n_best_without_listing_them_all(g2p):
    weights = list(said(small_pronouncer(g2p), "the " * 40, 3).values())
    assert weights == pytest.approx([0.6, 0.2, 0.2])
    assert math.isclose(sum(weights), 1)


def test_the_users_own_pronunciations_win_and_are_checked(g2p):
    pronouncer = small_pronouncer(g2p)
    assert said(pronouncer, Term("the", pronunciations=("d aa1", "W N"))) == {"D AA": 0.5, "W N": 0.5}
    with pytest.raises(QueryError, match='"Q" is not a phone.*AA AH'):
        pronouncer.term(Term("the", pronunciations=("DH Q",)))
    with pytest.raises(QueryError, match="'ж'"):
        pronouncer.term("the жук")


@pytest.mark.parametrize(("misspoken", "borrowed"), [(False, True), (True, False)])
def test_a_lexicon_borrows_from_the_english_dictionary_only_if_it_agrees_with_it(misspoken, borrowed):
    rows = itertools.islice(english.lexicon().rows(), 0, 20_000, 10)
    lexicon = Lexicon.from_rows((word, phones[:: -1 if misspoken else 1], 1) for word, phones, _ in rows)
    spoken = dict(Pronouncer(lexicon, english.g2p(), borrows=True).word("sean"))
    assert (spoken == {("SH", "AO", "N"): 1}) == borrowed


def test_an_initialism_is_also_said_letter_by_letter(g2p):
    names = [("a", "AH"), ("a.", "EY"), ("c", "S IY"), ("t", "T IY")]
    pronouncer = Pronouncer(Lexicon.from_rows((word, phones.split(), 1) for word, phones in names), g2p)
    assert set(said(pronouncer, "CAT", 2)) == {"S IY EY T IY", "K A T"}
    assert "S IY EY T IY" not in said(pronouncer, "cat")
