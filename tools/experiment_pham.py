"""Table 2 and Figure 4 of Pham et al., "Keyword search using query expansion for graph-based rescoring".

The network, the samples and the weights come from `train`; the figures are for `dev`. About eight minutes of CPU.

python -m tools.experiment_pham [CORPUS] [--features mfcc]
"""

import argparse
import logging
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from kwsfst.api.index import Index
from kwsfst.confidence.acoustic.pronunciations import pronounce
from kwsfst.confidence.acoustic.rescorer import AcousticRescorer
from kwsfst.confidence.acoustic.training import cross_fit
from kwsfst.confidence.normalise import kst
from kwsfst.confidence.rescorer import TrainingData
from kwsfst.evaluation import Reference, Trials, align, bootstrap, paired_bootstrap
from kwsfst.formats.nist.kwlist import read_kwlist
from kwsfst.formats.text import read_lines
from kwsfst.ingest.finder import read_lattices
from kwsfst.runtime.arrays import Array
from kwsfst.values.hits import Hits
from tools.measure import CORPUS, cpu_of_call, inflate

SYSTEMS: dict[str, dict[str, Any]] = {"Word": {"exact": True}, "Sub-word": {"tiers": ["phone"]}, "Hybrid": {}}
METHODS = {"GBR": "acoustic.gbr", "RMS": "acoustic.rms", "GBRWS": "acoustic.gbrws", "All evidence": "acoustic"}


def index_of(corpus: Path, split: str, work: Path) -> Index:
    folder, path = corpus / split, work / f"{split}.idx"
    if path.exists():
        return Index.open(path)
    lattices = read_lattices(*sorted(folder.glob("lat.*.gz")), words=corpus / "lang/words.txt", acoustic_scale=0.05)
    return Index.build(path, lattices, lexicon=corpus / "lang/lexicon.txt", audio=folder / "audio")


def candidates(index: Index, folder: Path, system: str) -> Hits:
    return index.search(read_kwlist(folder / "kwlist.xml"), normalise="none", **SYSTEMS[system])


def labelled(hits: Hits, index: Index, folder: Path, features: str) -> TrainingData:
    reference, snapshot = Reference.read(folder / "ref.rttm"), index.snapshot
    speakers, genders = (dict(line.split() for _, line in read_lines(folder / f)) for f in ("utt2spk", "spk2gender"))
    places = {row: snapshot.utterances[row] for row in snapshot.rows().tolist()}
    transcripts = {row: reference.words_in(place) for row, place in places.items()}
    who = {row: speakers[place.name] for row, place in places.items()}
    return TrainingData(snapshot, hits, align(hits, reference).correct, transcripts, who, genders, features=features)


def trials_of(hits: Hits, reference: Reference, feature: str | None) -> Trials:
    """After KST, and for the terms that have a candidate, as in the paper."""
    score = hits.score if feature is None else hits.features[feature]
    normalised = kst(hits.replace(score=np.where(np.isnan(score), hits.score, score), features={}))
    return align(normalised, reference).trials.of_terms(np.unique(hits.term))


def at_best_threshold(trials: Trials) -> Array:
    return trials.twv_by_term(trials.mtwv()[1])


def table_row(system: str, trials: dict[str, Trials]) -> str:
    raw = at_best_threshold(trials["Raw"])
    cells = [system, str(trials["Raw"].spoken.sum()), "{:.4f} ({:.3f} to {:.3f})".format(*bootstrap(raw))]
    for method in METHODS:
        gain = paired_bootstrap(raw, at_best_threshold(trials[method]))
        cells.append(f"{trials[method].mtwv()[0]:.4f}, {gain.mean:+.4f} ({gain.low:+.3f} to {gain.high:+.3f})")
    return f"| {' | '.join(cells)} |"


def length_rows(system: str, hits: Hits, index: Index, trials: dict[str, Trials]) -> Iterator[str]:
    words = np.array([len(term.words) for term in hits.terms])
    phones = np.array([sum(map(len, each[0][0])) if each else 0 for each in pronounce(index.snapshot, hits.terms)])
    short = (words == 1) & (phones <= 6)
    for name, terms in {"short": short, "medium": (words <= 2) & ~short, "long": words > 2}.items():
        chosen, cells, values = terms & trials["Raw"].spoken, [], []
        for each in (trials["Raw"], trials["GBRWS"]):
            accepted, targets = each.score >= each.mtwv()[1], each.targets[chosen]
            miss = bootstrap(100 - 100 * each.count(accepted & each.correct)[chosen] / targets)
            alarms = bootstrap(1e5 * each.count(accepted & ~each.correct)[chosen] / (each.duration - targets))
            cells += ["{:.1f} ({:.1f} to {:.1f})".format(*miss), "{:.1f} ({:.1f} to {:.1f})".format(*alarms)]
            values.append(at_best_threshold(each)[chosen])
        gain = "{:+.3f} ({:+.3f} to {:+.3f})".format(*paired_bootstrap(*values))
        yield f"| {' | '.join([system, name, str(chosen.sum()), *cells, gain])} |"


def print_table(title: str, columns: list[str], rows: list[str]) -> None:
    print(title, "", f"| {' | '.join(columns)} |", "|---" * len(columns) + "|", *rows, "", sep="\n")


def run(corpus: Path, work: Path, features: str) -> None:
    train, dev = (index_of(corpus, split, work) for split in ("train", "dev"))
    reference, unit = Reference.read(corpus / "dev/ref.rttm"), inflate(corpus)
    fitted, table, lengths, costs = None, [], [], []
    for system in SYSTEMS:
        data = labelled(candidates(train, corpus / "train", system), train, corpus / "train", features)
        fitted = fitted or cross_fit(data)
        rescorer, _ = AcousticRescorer.fit(fitted, data)
        raw = candidates(dev, corpus / "dev", system)
        hits = rescorer(raw)
        trials = {name: trials_of(hits, reference, feature) for name, feature in {"Raw": None, **METHODS}.items()}
        table.append(table_row(system, trials))
        lengths += length_rows(system, hits, dev, trials)
        seconds = cpu_of_call(lambda: rescorer(raw))  # noqa: B023
        weights = ", ".join(f"{name} {value:g}" for name, value in rescorer.weights["gbrws"]._asdict().items())
        costs.append(f"| {system} | {len(raw):,} | {seconds:.1f} | {seconds / unit:.1f} | {weights} |")
    print_table(
        "MTWV, and its gain over raw, with 95% intervals over terms:", ["System", "Terms", "Raw", *METHODS], table
    )
    rates = [f"{method} {rate}" for method in ("Raw", "GBRWS") for rate in ("misses", "false alarms")]
    title = "At the MTWV threshold; misses in per cent, false alarms in 100,000 seconds:"
    print_table(title, ["System", "Length", "Terms", *rates, "TWV gain"], lengths)
    print_table("Rescoring from cached features:", ["System", "Hits", "CPU s", "Inflates", "GBRWS weights"], costs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("corpus", nargs="?", type=Path, default=CORPUS)
    parser.add_argument("--features", choices=["network", "mfcc"], default="network")
    parser.add_argument("--work", type=Path, help="keep the indices and their features here, for the next run")
    options = parser.parse_args()
    logging.basicConfig(level=logging.ERROR)
    with tempfile.TemporaryDirectory() as scratch:
        run(options.corpus, options.work or Path(scratch), options.features)


if __name__ == "__main__":
    main()
