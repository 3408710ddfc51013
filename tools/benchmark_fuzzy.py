"""Fuzzy search for every kind of query, and at an archive's size, beside another release and RapidFuzz.

    python -m tools.benchmark_fuzzy OTHER_PYTHON [--parts queries lists command recall ten rapidfuzz] [--work FOLDER]

OTHER_PYTHON is an interpreter that has the other release installed. Each release searches indices of its own making.
A cost beside the other's is the median of paired rounds. An archive is `dev`, once, among copies of `train`.
"""

import argparse
import logging
import random
import statistics
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
import pynini

import kwsfst
from kwsfst import Hit, Hits, Index, Term
from kwsfst.evaluation import Report
from kwsfst.formats.term_list import read_terms
from kwsfst.lattice.units import graphemes
from kwsfst.search.context import best_words
from kwsfst.search.spans import Spans, apart
from tools.experiment_corpus import ACOUSTIC_SCALE, print_table
from tools.measure import CORPUS, cpu_of, inflate

PARTS = ("queries", "lists", "command", "recall", "ten", "rapidfuzz")
SETS = {"corpus": "lattices", "earnings": "transcripts"}
LIKELY = 0.05
_HAYSTACK = Path(__file__).with_name("haystack.py")

Row = tuple[str, str]


@dataclass(frozen=True)
class Release:
    """Makes each index in its folder when first asked."""

    python: str
    shared: Path
    work: Path

    def command(self, *arguments: object) -> list[object]:
        # Without -P, both interpreters would import the clone in which this runs.
        return [self.python, "-P", "-m", "kwsfst", *arguments]

    def index(self, name: str, split: str) -> Path:
        path, folder, lang = self.work / f"{name}-{split}.idx", self.shared / name / split, self.shared / "corpus/lang"
        if not path.exists():
            inputs: list[object] = [folder / "google.ctm.gz"]
            if name == "corpus":
                inputs = [*sorted(folder.glob("lat.*.gz")), "--acoustic-scale", ACOUSTIC_SCALE]
                inputs += ["--words", lang / "words.txt", "--lexicon", lang / "lexicon.txt"]
            cpu_of(self.command("index", *inputs, "-o", path))
        return path

    def archive(self, name: str, hours: float) -> Path:
        path = self.work / f"{name}-{hours:g}.idx"
        if not path.exists():
            cpu_of(
                [self.python, "-P", _HAYSTACK, "hide", self.index(name, "dev"), self.index(name, "train"), hours, path]
            )
        return path

    def search(self, name: str, *arguments: object) -> float:
        """The CPU seconds of the whole command."""
        return cpu_of(self.command("search", self.index(name, "dev"), *arguments, "-o", self.work / "hits.xml"))

    def best_ten(self, name: str, hours: float, terms: Path) -> float:
        command = [self.python, "-P", _HAYSTACK, "time", self.archive(name, hours), terms]
        return float(subprocess.run(list(map(str, command)), capture_output=True, check=True, text=True).stdout)


def share_found(wanted: Sequence[Hit], hits: Hits, by_term: bool = True) -> str:
    """How many of the wanted hits are overlapped by one of `hits`."""
    recordings, spans = {hit.recording for hit in wanted}, defaultdict(list)
    rows = [row for row in np.unique(hits.utterance).tolist() if hits.utterances[row].recording in recordings]
    for hit in hits[np.isin(hits.utterance, rows)].replace(features={}):
        spans[hit.kwid * by_term, hit.recording].append((hit.start, hit.end))
    found = sum(
        any(start < hit.end and hit.start < end for start, end in spans[hit.kwid * by_term, hit.recording])
        for hit in wanted
    )
    return f"{found / len(wanted):.1%} ({found:,} of {len(wanted):,})"


class Benchmark:
    def __init__(self, options: argparse.Namespace, work: Path) -> None:
        self.options, self.shared, self.work = options, options.corpus.parent, work
        self.ours, self.other = (
            Release(python, self.shared, work / name)
            for python, name in ((sys.executable, "ours"), (options.other, "other"))
        )
        for release in (self.ours, self.other):
            release.work.mkdir(parents=True, exist_ok=True)
        self.inflate = inflate(options.corpus)
        self.right_hits = cache(self._right_hits)

    def terms(self, name: str) -> list[Term]:
        """The corpus's terms that have an unknown word, or all of the company calls'."""
        terms = read_terms(self.shared / name / "dev/kwlist.xml")
        return [term for term in terms if term.attributes.get("OOV", "1") == "1"]

    def open(self, name: str) -> Index:
        return Index.open(self.ours.index(name, "dev"))

    def score(self, name: str, hits: Hits) -> Report:
        folder = self.shared / name / "dev"
        return kwsfst.score(hits, next(folder.glob("ref.rttm*")), folder / "ecf.xml")

    def _right_hits(self, name: str) -> Hits:
        hits = self.open(name).search(self.terms(name))
        return hits[self.score(name, hits).alignment.correct]

    def term_file(self, name: str, texts: Sequence[str]) -> Path:
        path = self.work / f"{name}.txt"
        path.write_text("".join(f"{text}\n" for text in texts), encoding="utf-8")
        return path

    def paired(self, cost: Callable[[Release], float]) -> str:
        pairs = [(cost(self.ours), cost(self.other)) for _ in range(self.options.rounds)]
        ratios = sorted(ours / other for ours, other in pairs)
        ours, other = (statistics.median(column) / self.inflate for column in zip(*pairs, strict=True))
        spread = f"{ratios[0]:.2f} to {ratios[-1]:.2f}"
        return f"{statistics.median(ratios):.2f} of the other's ({spread}); {ours:.2f} and {other:.2f} inflates"

    def queries(self) -> Iterator[Row]:
        index, terms, right = self.open("corpus"), self.terms("corpus"), list(self.right_hits("corpus"))
        as_fsts = index.search([replace(term, fst=pynini.accep(term.text)) for term in terms])
        yield "Unknown terms as `pynini.accep(text)`: the plain terms' right hits", share_found(right, as_fsts)

        def follows_a_word(hit: Hit) -> bool:
            words = best_words(index.snapshot, index.snapshot.row_of(hit.utterance))
            return any((word.start + word.end) / 2 < hit.start <= word.end + 0.5 for word in words)

        as_patterns = index.search([replace(term, text=f"* {term.text}", pattern=True) for term in terms])
        yield "The same as `* TERM`, after a heard word", share_found(list(filter(follows_a_word, right)), as_patterns)
        names, right_names = [term.text for term in self.terms("earnings")], self.right_hits("earnings")
        listed = self.open("earnings").search("@names", pattern=True, lists={"names": names})
        likely = list(right_names[right_names.probability >= LIKELY])
        yield "`@names`: the separate terms' likely right hits", share_found(likely, listed, by_term=False)

    def lists(self) -> Iterator[Row]:
        others = [term for split in ("train", "dev") for term in read_terms(self.shared / f"names/{split}/kwlist.xml")]
        names = {term.text for term in [*self.terms("earnings"), *others] if term.attributes.get("Name", "1") == "1"}
        many = random.Random(0).sample(sorted(names), 3000)
        files = [self.term_file(f"names-{size}", many[:size]) for size in (3000, 300)]
        ways = {
            "as terms": lambda path: ["--kwlist", path],
            "as `@names`": lambda path: ["--pattern", "@names", "--list", f"names={path}"],
        }
        self.ours.search("earnings", "zanzibarian")
        for way, arguments in ways.items():
            rounds = range(self.options.rounds)
            costs = [[self.ours.search("earnings", *arguments(path)) / self.inflate for path in files] for _ in rounds]
            long, short = sorted(costs, key=lambda pair: pair[0] / pair[1])[len(costs) // 2]
            yield (
                f"CPU for 3,000 names against 300, {way}",
                f"{long / short:.1f} times; {long:.1f} and {short:.1f} inflates",
            )

    def command(self) -> Iterator[Row]:
        terms = self.term_file("unknown", [term.text for term in self.terms("corpus")])
        for release in (self.ours, self.other):
            release.search("corpus", "zanzibarian", "the zanzibarian")
        cost = self.paired(lambda release: release.search("corpus", "--kwlist", terms))
        yield "CPU for the unknown terms, whole command", cost

    def recall(self) -> Iterator[Row]:
        for name in self.options.sets:
            right = self.right_hits(name)
            right = right[np.isnan(right.features["exact"]) & (right.probability >= LIKELY)]
            archive = Index.open(self.ours.archive(name, self.options.hours))
            hits = archive.search([right.terms[term] for term in np.unique(right.term)])
            what = f"Likely right fuzzy hits that are listed among {self.options.hours:,g} hours of {SETS[name]}"
            yield what, share_found(list(right), hits)

    def ten(self) -> Iterator[Row]:
        for name in self.options.sets:
            known = self.open(name).snapshot.unknown_words
            unknown = [term.text for term in self.terms(name) if known(term)]
            terms = self.term_file("ten", random.Random(0).sample(unknown, self.options.timed_terms))
            cost = self.paired(lambda release: release.best_ten(name, self.options.hours, terms))  # noqa: B023
            yield f"Best ten hits among {self.options.hours:,g} hours of {SETS[name]}", cost

    def rapidfuzz(self) -> Iterator[Row]:
        index, terms = self.open("earnings"), self.terms("earnings")
        index.search("zanzibarian")
        for name, search in (("kwsfst", Index.search), ("RapidFuzz", by_rapidfuzz)):
            began = time.process_time()
            hits = search(index, terms)
            cost, report = (time.process_time() - began) / self.inflate, self.score("earnings", hits)
            figures = f"{cost:.1f} inflates; MTWV {report.mtwv:.3f}; STWV {report.stwv:.3f}"
            yield f"{name}: {len(terms):,} names in the company calls' transcript", figures


def by_rapidfuzz(index: Index, terms: Sequence[Term]) -> Hits:
    """Each term's letters against those of every distinct run of up to four words, scored by their similarity."""
    from rapidfuzz import fuzz, process

    snapshot, places = index.snapshot, defaultdict(list)
    for row in snapshot.rows().tolist():
        words = best_words(snapshot, row)
        letters = ["".join(graphemes(word.word)) for word in words]
        for first in range(len(words)):
            for last in range(first, min(first + 4, len(words))):
                places["".join(letters[first : last + 1])].append((row, words[first].start, words[last].end))
    texts, found = list(places), []
    for begin in range(0, len(terms), 200):
        spelled = ["".join(graphemes(term.text)) for term in terms[begin : begin + 200]]
        scores = process.cdist(spelled, texts, scorer=fuzz.ratio, score_cutoff=72, dtype=np.uint8)
        for term, text in zip(*scores.nonzero(), strict=True):
            found += [(begin + term, *place, scores[term, text] / 100) for place in places[texts[text]]]
    term, row, start, end, score = np.array(found).T
    offset = snapshot.column("offset")[row.astype(int)]
    hits = Hits.from_columns(terms, snapshot.utterances, term, row, offset + start, offset + end, score)
    return hits[apart(Spans.of(hits), -hits.score)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("other", help="the other release's Python")
    parser.add_argument("--corpus", type=Path, default=CORPUS, help="the other data sets lie beside it")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--sets", nargs="+", choices=SETS, default=list(SETS), help="to make archives of")
    parser.add_argument("--hours", type=float, default=1000)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--timed-terms", type=int, default=25)
    parser.add_argument("--work", type=Path, help="a folder that keeps the indices from run to run")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as scratch:
        benchmark = Benchmark(options, options.work or Path(scratch))
        rows = [row for part in options.parts for row in getattr(benchmark, part)()]
    print_table(f"Fuzzy search (one inflate is {benchmark.inflate:.2f} s)", ["What", "Measured"], rows)


if __name__ == "__main__":
    main()
