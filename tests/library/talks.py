"""Small recordings whose words, times and probabilities are chosen by the test."""

from kwsfst import Hits, Index, Lattice, Term


def build(path, said, fields=None):
    """`said` has each recording's words, which take a second each."""
    lattices = [
        Lattice.from_words(name, [(word, float(at), at + 1.0) for at, word in enumerate(words.split())])
        for name, words in said.items()
    ]
    index = Index.build(path, lattices, tiers="word")
    if fields:
        index.set_fields(fields)
    return index


def hits_in(index, terms, rows):
    """Each row is a term's number, a recording, a start, an end and a probability."""
    snapshot = index.snapshot
    term, recording, start, end, probability = zip(*rows, strict=True)
    utterance = [snapshot.row_of(name) for name in recording]
    asked = [Term(text) for text in terms]
    return Hits.from_columns(asked, snapshot.utterances, term, utterance, start, end, probability, snapshot=snapshot)


def write_captions(path, words):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"WEBVTT\n\n00:00:01.000 --> 00:00:04.000\n{words}\n")
    return path
