"""How true the probabilities are, and how good the decisions, as `../shared/peers/twv.py` scores them.

    python -m tools.benchmark_probability WORK [--split train] [SECTION ...]

WORK keeps the indexes. The sections `left-out` and `context` need the models that `tools.fit_transcripts` leaves
there. With no section, all are run, in about a quarter of an hour.
"""

import argparse
import gzip
import logging
import random
import runpy
import shutil
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import kwsfst
from kwsfst import Hits, Index, Term
from kwsfst.evaluation import Reference, reliability, score
from kwsfst.formats.term_list import read_terms
from kwsfst.text.folding import fold
from tools.earnings import EARNINGS, RECOGNISERS, index_of
from tools.experiment_corpus import ACOUSTIC_SCALE, print_table
from tools.measure import CORPUS, KWSFST, cpu_of, inflate

SCORER = EARNINGS.parent / "peers" / "twv.py"
NEVER_SPOKEN = 400
LEAST_IN_A_FIFTH = 50
FIFTHS = [f"{fifth / 5:.1f} to {(fifth + 1) / 5:.1f}" for fifth in range(5)]
LIKELY = ["F1 at 0.5", "Never spoken, accepted", "MAP"]


class Row(NamedTuple):
    """A hit as the scorer takes it."""

    kwid: str
    recording: str
    start: float
    end: float
    score: float
    accepted: bool


def rows_of(hits: Hits, by_probability: bool = True) -> list[Row]:
    hits = hits.replace(features={})
    if by_probability:
        hits = hits.replace(score=hits.probability, decision=hits.probability >= 0.5)
    # A recording that was cut into pieces has their numbers after an @.
    return [Row(hit.kwid, hit.recording.partition("@")[0], hit.start, hit.end, hit.score, hit.decision) for hit in hits]


def fifths(probability: Any, correct: Any) -> list[str]:
    """Mean probability, share right and hits in each fifth; then the widest gap of those with enough hits."""
    curve, cells = reliability(probability, correct, 5), ["-"] * 5
    for mean, right, hits in zip(*curve, strict=True):
        cells[min(int(mean * 5), 4)] = f"{mean:.2f}, {right:.2f} ({hits:,})"
    return [*cells, f"{np.abs(curve.score - curve.accuracy)[curve.hits >= LEAST_IN_A_FIFTH].max():.3f}"]


@dataclass
class Bench:
    split: str
    work: Path

    @cached_property
    def calls(self) -> Path:
        return EARNINGS / self.split

    @cached_property
    def terms(self) -> Sequence[Term]:
        return read_terms(self.calls / "kwlist.xml")

    @cached_property
    def scorer(self) -> Any:
        return runpy.run_path(str(SCORER))["Split"](self.calls, self.calls / "occurrences.txt")

    def index(self, recogniser: str) -> Index:
        return index_of(self.calls / f"{recogniser}.ctm.gz", self.work)

    def lines(self, recogniser: str, split: str = "") -> dict[str, list[str]]:
        """Each call's lines of CTM, without the call's name."""
        by_call = defaultdict(list)
        with gzip.open(EARNINGS / (split or self.split) / f"{recogniser}.ctm.gz", "rt") as file:
            for call, _, rest in (line.partition(" ") for line in file):
                by_call[call].append(rest)
        return by_call

    def built(self, recordings: Iterable[tuple[str, list[str]]], name: str = "scratch") -> Index:
        transcript, path = self.work / f"{name}.ctm", self.work / f"{name}.idx"
        with transcript.open("w") as file:
            for recording, lines in recordings:
                file.writelines(f"{recording} {line}" for line in lines)
        shutil.rmtree(path, ignore_errors=True)
        return Index.build(path, kwsfst.read_lattices(transcript))

    def likely(self, rows: list[Row]) -> list[str]:
        figures = self.scorer.summary(rows)
        return [f"{figures['f1']:.3f}", f"{figures['absent_accepted']:.1%}", f"{figures['map']:.3f}"]

    def decided(self, hits: Hits) -> list[str]:
        figures = self.scorer.summary(rows_of(hits, by_probability=False))
        return [f"{figures['atwv']:.3f}", f"{figures['absent_accepted']:.1%}"]

    def truth(self, rows: list[Row]) -> list[str]:
        hits, correct = zip(*self.scorer.label(rows), strict=True)
        return fifths([hit.score for hit in hits], correct)


def print_truth(title: str, rows: list[list[str]]) -> None:
    print_table(f"{title}: mean probability, share right (hits)", ["", *FIFTHS, "Widest gap"], rows)


def recognisers(bench: Bench) -> None:
    figures, truths = [], []
    for name in RECOGNISERS:
        index = bench.index(name)
        hits, exact = index.search(bench.terms), rows_of(index.search(bench.terms, exact=True))
        rows, plain = rows_of(hits), bench.decided(index.search(bench.terms, normalise="kst"))
        figures.append([name, *bench.likely(rows), *bench.decided(hits), plain[0], bench.likely(exact)[0]])
        truths += [[name, *bench.truth(rows)], [f"{name}, exact", *bench.truth(exact)]]
    header = ["", *LIKELY, "Default ATWV", "Never spoken, accepted", "ATWV by kst", "Exact search's F1"]
    print_table("With no training", header, figures)
    print_truth("Reliability", truths)


def calls_alone(bench: Bench) -> None:
    truths = []
    for name in RECOGNISERS:
        rows = [row for call in bench.lines(name).items() for row in rows_of(bench.built([call]).search(bench.terms))]
        truths.append([f"{name}: F1 {bench.likely(rows)[0]}", *bench.truth(rows)])
    print_truth("Each call indexed alone", truths)


def sizes(bench: Bench, copies: int = 20, step: int = 4) -> None:
    """Google's calls as recordings of a minute; and some of the terms, with the calls hidden among others."""
    calls, minutes = bench.lines("google"), defaultdict(list)
    for call, lines in calls.items():
        for line in lines:
            minutes[f"{call}@{float(line.split()[1]) // 60:.0f}"].append(line)
    cut = rows_of(bench.built(minutes.items()).search(bench.terms))
    other = bench.lines("google", "train" if bench.split == "dev" else "dev")
    large = bench.built([*calls.items(), *((f"{call}-{n}", other[call]) for n in range(copies) for call in other)])
    truths, terms = [[f"Recordings of a minute: F1 {bench.likely(cut)[0]}", *bench.truth(cut)]], bench.terms[::step]
    for index in (bench.index("google"), large):
        own = rows_of(index.search(terms, recordings=list(calls)))
        truths.append([f"{len(terms)} terms, {index.snapshot.duration / 3600:.0f} hours", *bench.truth(own)])
    print_truth("Other sizes", truths)


def left_out(bench: Bench) -> None:
    figures = []
    for name in RECOGNISERS:
        hits = bench.index(name).search(bench.terms, model=bench.work / f"without-{name}")
        figures.append([name, *bench.likely(rows := rows_of(hits)), *bench.decided(hits), bench.truth(rows)[-1]])
    header = ["", *LIKELY, "Default ATWV", "Never spoken, accepted", "Widest gap"]
    print_table("Each recogniser left out of the fit", header, figures)


def context(bench: Bench) -> None:
    figures = []
    for name in RECOGNISERS:
        hits = bench.index(name).search(bench.terms, model=bench.work / "context-free", normalise="kst")
        figures.append([name, *bench.likely(rows_of(hits)), bench.decided(hits)[0]])
    print_table(
        "With the same confusions counted without context, and the trees fitted again",
        ["", *LIKELY, "ATWV by kst"],
        figures,
    )


def letters(bench: Bench) -> None:
    """What a language with no pronunciations gets."""
    hits = bench.index("google").search(bench.terms, tiers="word,grapheme")
    figures = [*bench.likely(rows := rows_of(hits)), *bench.decided(hits), bench.truth(rows)[-1]]
    header = [*LIKELY, "Default ATWV", "Never spoken, accepted", "Widest gap"]
    print_table("Google's transcript by the model for any language", header, [figures])


def training(bench: Bench) -> None:
    said, figures = defaultdict(list), []
    with gzip.open(EARNINGS / "train" / "ref.rttm.gz", "rt") as file:
        for fields in map(str.split, file):
            said[fields[1]].append(fields[5])
    for name in ("google", "librispeech"):
        two = dict(sorted(bench.lines(name, "train").items())[:2])
        model = kwsfst.train(bench.built(two.items()), {call: said[call] for call in two})
        rows = rows_of(bench.index(name).search(bench.terms, model=model))
        figures.append([name, *bench.likely(rows), bench.truth(rows)[-1]])
    print_table("Trained on two calls' untimed text", ["", *LIKELY, "Widest gap"], figures)


def never_spoken_names(reference: Reference, seed: int) -> list[Term]:
    """Names from the calls' term list, of which the reference has no word."""
    said = set(map(fold, reference.words))
    listed = read_terms(EARNINGS / "train" / "kwlist.xml")
    names = [term for term in listed if said.isdisjoint(term.words) and term.text.replace(" ", "").isalpha()]
    return random.Random(seed).sample(names, NEVER_SPOKEN)


def lattice_index(folder: Path, work: Path) -> Index:
    """The corpus's lattices, with their lexicon."""
    path, lang = work / f"corpus-{folder.name}-lattices.idx", folder.parent / "lang"
    if path.exists():
        return Index.open(path)
    options = {"words": lang / "words.txt", "acoustic_scale": ACOUSTIC_SCALE, "utt2dur": folder / "utt2dur"}
    lattices = kwsfst.read_lattices(*sorted(folder.glob("lat.*.gz")), **options)
    return Index.build(path, lattices, lexicon=lang / "lexicon.txt")


def corpus(bench: Bench) -> None:
    folder, figures, truths = CORPUS / bench.split, [], []
    reference = Reference.read(folder / "ref.rttm")
    terms = [*read_terms(folder / "kwlist.xml"), *never_spoken_names(reference, 0)]
    indexes = {"lattices": lattice_index(folder, bench.work), "best path": index_of(folder / "words.ctm", bench.work)}
    for name, index in indexes.items():
        report = score(hits := index.search(terms), reference, folder / "ecf.xml")
        figures.append(
            [name, f"{report.atwv:.4f}", f"{report.likely.f1:.3f}", f"{report.likely.unspoken_accepted:.1%}"]
        )
        truths.append([name, *fifths(hits.probability, report.alignment.correct)])
    print_table(f"PocketSphinx, with {NEVER_SPOKEN} never-spoken names", ["", "Default ATWV", *LIKELY[:2]], figures)
    print_truth("Reliability", truths)


def cost(bench: Bench) -> None:
    search = [
        *KWSFST,
        "search",
        bench.index("google").path,
        "--kwlist",
        bench.calls / "kwlist.xml",
        "--format",
        "jsonl",
    ]
    seconds = cpu_of(search, repeats=2)
    row = [f"{seconds:.1f}", f"{seconds / inflate():.1f}"]
    print_table(f"The whole command, for {len(bench.terms):,} terms", ["CPU seconds", "Inflates"], [row])


SECTIONS = {
    section.__name__.replace("_", "-"): section
    for section in (recognisers, calls_alone, sizes, left_out, context, letters, training, corpus, cost)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("work", type=Path)
    parser.add_argument("sections", nargs="*", help=f"any of: {', '.join(SECTIONS)}")
    parser.add_argument("--split", choices=("train", "dev"), default="dev")
    arguments = parser.parse_intermixed_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"there is no section {min(unknown)}")
    logging.disable(logging.WARNING)
    arguments.work.mkdir(parents=True, exist_ok=True)
    for name in arguments.sections or SECTIONS:
        SECTIONS[name](Bench(arguments.split, arguments.work))


if __name__ == "__main__":
    main()
