import pytest

from kwsfst import read_lattices
from kwsfst.audio.subtitles import spoken_track
from tests.formats.reading import said
from tests.media.making import speech, write

CUES = {
    "ger": [(1.0, 2.0, "Guten Tag.")],
    "eng": [(1.0, 2.0, "<i>Good day.</i>"), (4.0, 5.5, "I lost my\ncredit card.")],
}


@pytest.fixture(scope="module")
def film(tmp_path_factory):
    return write(tmp_path_factory.mktemp("film") / "film.mkv", speech(), "flac", cues=CUES)


def test_a_films_own_subtitles_take_the_place_of_a_decode(film):
    source = read_lattices(film, subtitles=True, language="en")
    (lattice,) = source
    assert said(lattice).lower() == "good day i lost my credit card"
    assert lattice.best_words()[2].start == pytest.approx(4.0)
    assert (lattice.origin.kind, lattice.origin.language, lattice.origin.source) == ("transcript", "en", str(film))
    assert source.audio == {"film": str(film)}


def test_a_translation_is_not_taken_for_what_was_said(film):
    assert spoken_track(str(film), "de").language == "de"
    assert spoken_track(str(film), "fr") is None
