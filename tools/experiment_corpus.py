"""What the confidence experiments share: the corpus's indices, term lists, and bootstrap intervals of error rates."""

import argparse
import logging
import tempfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kwsfst.api.index import Index
from kwsfst.evaluation import Reference
from kwsfst.formats.data_files import read_utt2spk
from kwsfst.formats.nist.kwlist import read_kwlist
from kwsfst.ingest.finder import read_lattices
from kwsfst.lattice.lattice import TimedWord
from kwsfst.runtime.arrays import Array
from kwsfst.values.term import Term
from tools.measure import CORPUS

ACOUSTIC_SCALE = 0.05
RESAMPLES = 500


@dataclass
class Split:
    """One part of the corpus. Its index is built in `work`, unless it is there already."""

    folder: Path
    work: Path
    tiers: Sequence[str]

    @cached_property
    def index(self) -> Index:
        path = self.work / f"{self.folder.name}.idx"
        if path.exists():
            return Index.open(path)
        words = self.folder.parent / "lang" / "words.txt"
        lattices = read_lattices(*sorted(self.folder.glob("lat.*.gz")), words=words, acoustic_scale=ACOUSTIC_SCALE)
        return Index.build(path, lattices, tiers=self.tiers)

    @cached_property
    def reference(self) -> Reference:
        return Reference.read(self.folder / "ref.rttm")

    @cached_property
    def terms(self) -> Sequence[Term]:
        return read_kwlist(self.folder / "kwlist.xml")

    @cached_property
    def known_terms(self) -> list[Term]:
        vocabulary = self.index.snapshot.vocabulary()
        return [term for term in self.terms if all(map(vocabulary.find, term.words))]

    @cached_property
    def transcripts(self) -> dict[int, list[TimedWord]]:
        snapshot = self.index.snapshot
        return {row: self.reference.words_in(snapshot.utterances[row]) for row in snapshot.rows().tolist()}

    @cached_property
    def speakers(self) -> dict[int, str]:
        speakers = read_utt2spk(self.folder / "utt2spk")
        return {row: speakers[self.index.snapshot.utterances[row].name] for row in self.transcripts}

    def common_words(self, count: int) -> list[Term]:
        """The commonest known words of five letters or more."""
        said = (word.word for words in self.transcripts.values() for word in words)
        return self._commonest((word for word in said if len(word) >= 5), count)

    def common_pairs(self, count: int) -> list[Term]:
        """The commonest pairs of known words that have nine letters or more."""
        said = (f"{one.word} {other.word}" for words in self.transcripts.values() for one, other in pairwise(words))
        return self._commonest((pair for pair in said if len(pair) >= 10), count)

    def _commonest(self, texts: Iterable[str], count: int) -> list[Term]:
        said, vocabulary = Counter(texts), self.index.snapshot.vocabulary()
        ranked = sorted(said, key=lambda text: (-said[text], text))
        return [Term(text) for text in ranked if all(map(vocabulary.find, text.split()))][:count]


def arguments(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("corpus", nargs="?", type=Path, default=CORPUS)
    parser.add_argument("--work", type=Path, help="a folder in which train.idx and dev.idx are kept between runs")
    return parser


@contextmanager
def splits(options: Any, tiers: Sequence[str] = ("word",)) -> Iterator[tuple[Split, Split]]:
    """`train` and `dev`."""
    if not all((options.corpus / name / "ref.rttm").is_file() for name in ("train", "dev")):
        raise SystemExit(f"{options.corpus} is not the corpus: it needs train/ref.rttm and dev/ref.rttm.")
    logging.getLogger("kwsfst").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as scratch:
        work = options.work or Path(scratch)
        work.mkdir(parents=True, exist_ok=True)
        yield Split(options.corpus / "train", work, tiers), Split(options.corpus / "dev", work, tiers)


def draws(groups: int) -> Array:
    """How often each group is in each sample. The first is the data itself, and every system gets the same."""
    resampled = np.random.default_rng(0).multinomial(groups, np.full(groups, 1 / groups), RESAMPLES)
    return np.vstack([np.ones(groups), resampled]).astype(np.float32)


class Curves(NamedTuple):
    """The right and wrong hits that are accepted: a row for each sample, and a column for each falling threshold."""

    right: Array
    wrong: Array

    @classmethod
    def of(cls, score: Array, correct: Array, group: Array, samples: Array, value: Array | None = None) -> "Curves":
        """`samples` are `draws` of the hits' groups. A right hit counts as its group's `value`, by default 1."""
        # A curve turns only at a right hit's score, so the thresholds are those and the gaps between them.
        turns = np.unique(-score[correct])
        step = np.searchsorted(turns, -score) + np.searchsorted(turns, -score, "right") + 1
        counts = np.zeros((2, samples.shape[1], 2 * len(turns) + 2), np.float32)
        np.add.at(counts, (correct.astype(int), group, step), 1)
        right = (samples if value is None else samples * value.astype(np.float32)) @ counts[1]
        return cls(right.cumsum(axis=1), (samples @ counts[0]).cumsum(axis=1))

    def each(self, measure: Callable[[Array, Array, int], Any]) -> Array:
        return np.array([measure(right, wrong, n) for n, (right, wrong) in enumerate(zip(*self, strict=True))])

    def equal_error_rate(self) -> Array:
        def crossing(right: Array, wrong: Array, _: int) -> Any:
            return np.interp(0, wrong / wrong[-1] + right / right[-1] - 1, wrong / wrong[-1])

        return self.each(crossing)


def interval(samples: Array, form: str = ".1%") -> str:
    """The value on the data itself, and the middle 95% of the resampled ones."""
    low, high = np.quantile(samples[1:], [0.025, 0.975])
    return f"{samples[0]:{form}} ({low:{form}} to {high:{form}})"


def print_table(title: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    print(f"\n{title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(map(str, row)), "|", flush=True)
