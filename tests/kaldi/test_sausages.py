import random
import struct

import pytest

from kwsfst.errors import InputError
from kwsfst.ingest.finder import read_lattices
from tests.kaldi.writers import paths, write_words

BINS, TIMES = [[(1, 0.75), (2, 0.25)], [(0, 1.0)], [(3, 1.0)]], [(10, 40), (40, 51), (50, 80)]


def sized(layout, *values):
    return b"".join(struct.pack(f"<b{kind}", 4, value) for kind, value in zip(layout, values, strict=True))


FORMS = {
    "text": (b"a [ 1 0.75 2 0.25 ] [ 0 1 ] [ 3 1 ] \n", b"a 10 40 ; 40 51 ; 50 80 \n"),
    "words": (b"a [ yes 0.75 no 0.25 ] [ <eps> 1 ] [ maybe 1 ] \n", b"a 10 40 ; 40 51 ; 50 80 \n"),
    "binary": (
        b"a \0B" + sized("i", 3) + b"".join(sized("i" + "if" * len(b), len(b), *sum(b, ())) for b in BINS),
        b"a \0B" + sized("i" + "f" * 6, 3, *sum(TIMES, ())),
    ),
}


def read(folder, sausages, times):
    (folder / "1.sau").write_bytes(sausages)
    (folder / "1.times").write_bytes(times)
    return list(read_lattices(folder / "1.sau", words=write_words(folder)))


@pytest.mark.parametrize("form", FORMS)
def test_a_sausage_takes_its_times_from_the_file_beside_it(tmp_path, form):
    (lattice,) = read(tmp_path, *FORMS[form])
    maybe = ("maybe", 51, 80)
    assert paths(lattice) == [((("no", 10, 40), maybe), 1.386), ((("yes", 10, 40), maybe), 0.288)]


@pytest.mark.parametrize("times, cause", [(b"b 0 1 \n", "have no times"), (b"a 10 40 ; 50 80 \n", "one-best-times")])
def test_a_sausage_without_its_own_times_is_refused(tmp_path, times, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, FORMS["text"][0], times)


@pytest.mark.parametrize("form", ["text", "binary"])
def test_damaged_sausages_are_read_or_refused(tmp_path, form):
    rng, refused = random.Random(form), 0
    for _ in range(100):
        files = list(map(bytearray, FORMS[form]))
        damaged = rng.choice(files)
        at = rng.randrange(len(damaged))
        damaged[at : at + rng.randint(0, 3)] = rng.choice([rng.randbytes(2), b"\xff\x7f", b" ] ", b"nan"])
        try:
            read(tmp_path, *files)
        except InputError:
            refused += 1
    assert refused > 40
