import math

import numpy as np
import pytest
from pytest import approx

from kwsfst.errors import InputError
from kwsfst.formats.language_model import read_language_model

ARPA = """The data start at \\data\\ below.
\\data\\
ngram 1=3
ngram 2=2
ngram 3=1

\\1-grams:
-1 THE -0.5
-2\tCAT\t-0.5
-3 SAT

\\2-grams:
-0.5 THE CAT -0.1
-0.5 CAT SAT

\\3-grams:
-0.2 THE CAT SAT
\\end\\
"""


def order(model, *ngrams):
    return model.backoff_order(model.ids(" ".join(ngrams).split()).reshape(-1, 3)).tolist()


@pytest.mark.parametrize("encoding, newline", [("utf-8", "\n"), ("utf-16", "\r\n")])
def test_the_back_off_order_is_that_of_the_longest_listed_ngram(tmp_path, encoding, newline):
    (tmp_path / "lm").write_text(ARPA, encoding, newline=newline)
    model = read_language_model(tmp_path / "lm")
    assert order(model, "the cat sat", "sat cat sat", "dog the cat", "the sat cat", "the cat dog") == [3, 2, 2, 1, 1]
    assert model.unigram[model.ids(["cat"])] == approx(math.log(0.01))


@pytest.mark.parametrize(
    "text, message",
    [
        (ARPA[: ARPA.index("-0.5 CAT SAT")], "promises 2 2-grams and has 1"),
        (ARPA.replace("CAT SAT\n\n", "CAT DOG\n\n"), "line 14.*DOG"),
        (ARPA.replace("-3 SAT", "nan SAT"), "line 10"),
        ("the cat sat\n", "not an ARPA"),
    ],
)
def test_a_bad_model_is_refused_with_its_place(tmp_path, text, message):
    (tmp_path / "lm").write_text(text)
    with pytest.raises(InputError, match=message):
        read_language_model(tmp_path / "lm")


def test_prose_that_describes_the_format_is_not_data(samples):
    model = read_language_model(samples / "arpa/100.lm.gz")
    assert (len(model.words), len(model.bigrams), len(model.trigrams)) == (400, 1082, 1307)


def test_pocketsphinxs_binary_form_lists_what_its_arpa_source_does(samples, tmp_path):
    sphinx = pytest.importorskip("pocketsphinx").NGramModel
    sphinx.readfile(str(samples / "arpa/turtle.lm")).write(str(tmp_path / "lm.bin"), sphinx.str_to_type("bin"))
    text, binary = read_language_model(samples / "arpa/turtle.lm"), read_language_model(tmp_path / "lm.bin")
    assert binary.words == text.words
    assert binary.unigram == approx(text.unigram, abs=1e-3)
    assert np.array_equal(binary.bigrams, text.bigrams)
    assert np.array_equal(binary.trigrams, text.trigrams)

    (tmp_path / "lm.bin").write_bytes((tmp_path / "lm.bin").read_bytes()[:-900])
    with pytest.raises(InputError, match="cut short"):
        read_language_model(tmp_path / "lm.bin")


def test_the_packages_english_model_backs_off_where_the_package_does():
    pocketsphinx = pytest.importorskip("pocketsphinx")
    sphinx = pocketsphinx.NGramModel.readfile(pocketsphinx.get_model_path("en-us/en-us.lm.bin"))
    model, words = read_language_model("pocketsphinx"), "the best time day cat zulu people things".split()
    assert model.unigram[model.ids(words)] == approx([sphinx.prob([w]) * math.log(1.0001) for w in words], abs=1e-3)
    # Every trigram that backs off from one history pays the same to do so.
    paid = np.array([sphinx.prob([word, "of", "one"]) - sphinx.prob([word, "of"]) for word in words])
    listed = np.abs(paid - paid[words.index("zulu")]) > 2
    assert 0 < listed.sum() < len(words) - 1
    assert [n == 3 for n in order(model, *(f"one of {word}" for word in words))] == listed.tolist()
