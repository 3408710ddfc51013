"""Shared steps of the readers' tests."""

from collections import Counter

from kwsfst.ingest.finder import read_lattices
from kwsfst.lattice.vocabulary import WORD


def read_one(path, content=None, **options):
    if content is not None:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    (lattice,) = read_lattices(path, **options)
    return lattice


def said(lattice):
    return " ".join(word for word, _, _ in lattice.best_words())


def timed(lattice):
    return [(word, round(start, 3), round(end, 3)) for word, start, end in lattice.best_words()]


def posteriors(lattice):
    """Each word's summed posterior."""
    total = Counter()
    for label, posterior in zip(lattice.label, lattice.arc_posterior, strict=True):
        if lattice.vocabulary.kinds(lattice.unit)[label] == WORD:
            total[lattice.vocabulary[label]] += float(posterior)
    return dict(total)
