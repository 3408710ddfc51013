"""Small hit lists and references, written out in the tests."""

import numpy as np

from kwsfst.evaluation import Reference
from kwsfst.values.hits import Hits
from kwsfst.values.term import Term
from kwsfst.values.utterance import Utterance


def hits_of(*rows, terms=None, duration=3600.0):
    """From rows of (term, start, end, score), with the recording after them if it is not "a"."""
    texts = list(dict.fromkeys(row[0] for row in rows)) if terms is None else terms
    recordings = [row[4] if len(row) > 4 else "a" for row in rows]
    names = list(dict.fromkeys(recordings))
    return Hits.from_columns(
        [Term(text) for text in texts],
        [Utterance(name, name) for name in names],
        [texts.index(row[0]) for row in rows],
        [names.index(name) for name in recordings],
        *(np.array([row[at] for row in rows], float) for at in (1, 2, 3)),
        duration=duration,
    )


def said(*words):
    """From the (word, start, end) of recording "a"."""
    return Reference.from_words({"a": words})


def nist(samples, name, ecf=None):
    """The arguments of `kwsfst score` for one of NIST's cases."""
    folder = samples / "nist"
    files = {"--rttm": f"{name}.rttm", "--kwlist": f"{name}.kwlist.xml", "--ecf": f"{ecf or name}.ecf.xml"}
    return [folder / f"{name}.kwslist.xml", *(word for flag, file in files.items() for word in (flag, folder / file))]
