"""The task of Zheng, Li, Song and Xu on company calls, with four recognisers' words spelled as phones.

    python -m tools.experiment_zheng_calls [--earnings FOLDER]

An utterance is what was heard of a name and the 1.5 s on each side, and holds one name of a list of 110. Confusions are
counted on `train`. These recognisers have language models, which the paper's had not. Intervals resample names.
"""

import argparse
import logging
import random
import re
import tempfile
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
from rapidfuzz.distance import Levenshtein

import kwsfst
from kwsfst.formats.text import read_bytes
from kwsfst.query import english
from kwsfst.query.confusion import Confusions
from kwsfst.runtime.arrays import Array, Seconds
from tools.earnings import EARNINGS, RECOGNISERS
from tools.experiment_corpus import draws, interval, print_table
from tools.experiment_zheng import NAMES, PHONES

FORMS = ("ci", "lcd", "lcd2", "lcd2-tied")
# The floor, and the phones in a stretch that is counted, did best in cross-validation on `train`.
FLOOR, STRETCH = 1e-3, 7
LISTS, MOST_A_NAME = 3, 3
MARGIN: Seconds = 1.5
UNITS = ("<eps>", *sorted(english.lexicon().phones))
_PHONE: Seconds = 0.08


class Spelled(NamedTuple):
    """A call's phones, as positions in UNITS, and the middle of each one's word."""

    phones: Array
    time: Array


class Said(NamedTuple):
    """An occurrence of the name that has these phones."""

    name: tuple[int, ...]
    call: str
    start: Seconds
    end: Seconds


@cache
def phones_of(text: str) -> tuple[int, ...]:
    words = re.findall("[a-z']+", text.lower().replace("'s", ""))
    found = [english.lexicon().pronunciations(word) or english.g2p().pronounce(word, 1) for word in words]
    return tuple(UNITS.index(phone) for each in found if each for phone in each[0][0])


def spelled(path: Path) -> dict[str, Spelled]:
    """The calls of a CTM or an RTTM."""
    calls = defaultdict(list)
    for line in read_bytes(path).decode().splitlines():
        call, _, start, length, word, *_ = line.removeprefix("LEXEME").split()
        calls[call] += [(phone, float(start) + float(length) / 2) for phone in phones_of(word)]
    return {call: Spelled(*map(np.array, zip(*timed, strict=True))) for call, timed in calls.items()}


def count(reference: dict[str, Spelled], heard: dict[str, Spelled]) -> tuple[Confusions, float]:
    """The confusions, and the share of phones that are right.

    The published forms allow no insertions or deletions, so a stretch from each word's start is aligned without them.
    """
    events, right = [], 0
    for call, (k, time) in reference.items():
        o = heard[call].phones
        blocks = Levenshtein.opcodes(k.tolist(), o.tolist()).as_matching_blocks()
        same = np.vstack([np.c_[block.a : block.a + block.size, block.b : block.b + block.size] for block in blocks])
        first = np.flatnonzero(np.diff(time[: -STRETCH - 1])) + 1
        m = first[:, None] + np.arange(STRETCH)
        starts = np.interp(first, *same.T).round().astype(int)[:, None] + (0, -1, 1, -2, 2)
        tried = (starts[:, :, None] + np.arange(STRETCH)).clip(1, len(o) - 1)
        n = tried[np.arange(len(first)), (o[tried] == k[m][:, None]).sum(axis=2).argmax(axis=1)]
        events.append(np.stack([k[m - 1], k[m], 0 * m, o[n - 1], o[n]], axis=2))
        right += len(same)
    return Confusions.count(UNITS, np.vstack(events)), right / sum(len(each.phones) for each in reference.values())


class Task:
    """The names of a split that are of the paper's length, and their occurrences that have no other name near."""

    def __init__(self, folder: Path) -> None:
        terms = kwsfst.read_terms(folder / "kwlist.xml")
        names = {term.id: phones_of(term.text) for term in terms if re.fullmatch("[a-z ]+", term.text)}
        names = {kwid: phones for kwid, phones in names.items() if len(phones) in PHONES}
        rows = map(str.split, (folder / "occurrences.txt").read_text().splitlines())
        said = [Said(names[kwid], call, float(start), float(end)) for kwid, call, start, end in rows if kwid in names]
        self.said, taken = list[Said](), Counter[tuple[int, ...]]()
        for each in said:
            near = (
                x for x in said if x.call == each.call and x.start < each.end + MARGIN and each.start - MARGIN < x.end
            )
            if taken[each.name] < MOST_A_NAME and all(other.name == each.name for other in near):
                self.said.append(each)
                taken[each.name] += 1
        self.spoken, self.others = sorted(taken), sorted(set(names.values()) - {each.name for each in said})

    def lists(self) -> list[list[tuple[int, ...]]]:
        """Every spoken name is in LISTS of them. Names that are never said fill them up."""
        draw, parts, lists = random.Random(0), -(-len(self.spoken) // NAMES), []
        for _ in range(LISTS):
            order = draw.sample(self.spoken, len(self.spoken))
            lists += [order[part::parts] for part in range(parts)]
        return [draw.sample(own + draw.sample(self.others, NAMES - len(own)), NAMES) for own in lists]

    def index(self, heard: dict[str, Spelled], path: Path) -> kwsfst.Index:
        lattices = []
        for number, (_, call, start, end) in enumerate(self.said):
            phones, time = heard[call]
            near = phones[(start - MARGIN < time) & (time < end + MARGIN)].tolist()
            timed = [(UNITS[phone], n * _PHONE, (n + 1) * _PHONE) for n, phone in enumerate(near)]
            lattices.append(kwsfst.Lattice.from_words(str(number), timed, unit="phone"))
        return kwsfst.Index.build(path, lattices)

    def right(self, index: kwsfst.Index, confusions: Confusions, by_odds: bool) -> Array:
        """The share of trials that are right, for each of the `draws` of the spoken names."""
        model = replace(kwsfst.Model.built_in(()), confusions={"decoded-phone": confusions})
        right, tried = np.zeros((2, len(self.spoken)))
        for listed in self.lists():
            terms = [kwsfst.Term(_written(name), unit="phone") for name in listed]
            for answer in index.identify(terms, model=model, confusion=confusions.form, by_odds=by_odds):
                if (name := self.said[int(answer.utterance)].name) in listed:
                    right[self.spoken.index(name)] += answer.best == _written(name)
                    tried[self.spoken.index(name)] += 1
        samples = draws(len(self.spoken))
        return samples @ right / (samples @ tried)


def _written(phones: Sequence[int]) -> str:
    return " ".join(UNITS[phone] for phone in phones)


def row(title: str, shares: Array) -> list[str]:
    """`shares` has a row for each of FORMS."""
    return [title, interval(shares[0]), *(interval(100 * (each - shares[0]), "+.1f") for each in shares[1:])]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--earnings", type=Path, default=EARNINGS)
    folder = parser.parse_args().earnings
    logging.getLogger("kwsfst").setLevel(logging.ERROR)
    reference, task, shares = spelled(folder / "train/ref.rttm.gz"), Task(folder / "dev"), {}
    with tempfile.TemporaryDirectory() as work:
        for name in RECOGNISERS:
            counts, accuracy = count(reference, spelled(folder / f"train/{name}.ctm.gz"))
            index = task.index(spelled(folder / f"dev/{name}.ctm.gz"), Path(work) / name)
            ways = product((False, True), FORMS)
            found = [task.right(index, counts.in_form(form, FLOOR), by_odds) for by_odds, form in ways]
            shares[f"{name}, {accuracy:.0%} of phones right"] = np.reshape(found, (2, len(FORMS), -1))
    shares["Their mean"] = np.mean(list(shares.values()), axis=0)
    print(f"{len(task.said)} utterances of {len(task.spoken)} names, each tried in {LISTS} lists.")
    header = ["Recogniser", "Right by CI", *(f"{form}: points over CI" for form in FORMS[1:])]
    for way, title in enumerate(("By the paper's product", "By odds")):
        print_table(title, header, [row(name, each[way]) for name, each in shares.items()])


if __name__ == "__main__":
    main()
