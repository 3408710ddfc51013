import pytest

import kwsfst
from kwsfst.lattice.origin import Origin

WHISPER, CTC = Origin("transcript", "openai/whisper-base", "en"), Origin("ctc", "facebook/wav2vec2-base-960h", "en")


def sentence(name, origin=WHISPER):
    words = f"They then moved to {name} in the spring".split()
    return kwsfst.Lattice.from_words("a", [(word, i / 2, (i + 1) / 2) for i, word in enumerate(words)], origin=origin)


def letters(text):
    timed = [(letter, 2 + i / 2 / len(text), 2 + (i + 1) / 2 / len(text)) for i, letter in enumerate(text)]
    return kwsfst.Lattice.from_words("a", timed, unit="grapheme", origin=CTC)


def chance(folder, lattices, term):
    return max(kwsfst.Index.build(folder, lattices).search(term).probability, default=0)


@pytest.mark.parametrize("origin", [WHISPER, CTC, WHISPER._replace(language="de")])
def test_a_name_that_was_heard_is_accepted_and_one_that_was_not_is_not(tmp_path, origin):
    hits = kwsfst.Index.build(tmp_path, [sentence("Batoche", origin)]).search(["Batoche", "Pfizer"])
    assert [hit.term for hit in hits if hit.probability >= 0.5] == ["Batoche"]


def test_a_second_recogniser_that_spells_the_term_raises_a_doubtful_hit(tmp_path):
    agreeing = chance(tmp_path / "agreeing", [sentence("monster"), letters("munster")], "Munster")
    differing = chance(tmp_path / "differing", [sentence("monster"), letters("mansion")], "Munster")
    assert agreeing > 1.5 * differing
