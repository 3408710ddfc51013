"""The scorer's speed, the default decisions' accuracy on long and short indices, and fusion.

python -m tools.benchmark_scoring [CORPUS] [--samples FOLDER] [--work FOLDER] [--only speed|decisions|fusion]
"""

import argparse
import logging
import tempfile
from pathlib import Path

import numpy as np

from kwsfst.api.index import Index
from kwsfst.confidence.fusion import fuse
from kwsfst.confidence.normalise import COUNT_SCALE, decide, keyword_threshold, kst
from kwsfst.evaluation import Reference, Report, align, compare, score
from kwsfst.formats.data_files import read_transcripts, read_utt2dur
from kwsfst.formats.hit_lists import read_hits, write_hits
from kwsfst.formats.nist.kwlist import read_kwlist
from kwsfst.ingest.finder import read_lattices
from kwsfst.values.hits import Hits
from tools.measure import CORPUS, KWSFST, cpu_of, cpu_of_call, inflate


def speed(corpus: Path, work: Path) -> None:
    dev = corpus / "dev"
    hits = read_hits(dev / "kaldi.kwslist.xml", read_kwlist(dev / "kwlist.xml"))
    many = Hits.concatenate([hits] * 10)
    random = np.random.default_rng(0)
    # The copies lie near their originals, so that they compete for the same occurrences.
    shift = random.uniform(0, 0.5, len(many))
    scores = many.score * random.uniform(0.5, 1, len(many))
    many = decide(many.replace(start=many.start + shift, end=many.end + shift, score=scores))
    with open(work / "tenfold.xml", "w", encoding="utf-8") as file:
        write_hits(many, file, "kwslist")

    unit, reference = inflate(corpus), Reference.read(dev / "ref.rttm")
    options = ["--ecf", dev / "ecf.xml", "--rttm", dev / "ref.rttm", "--kwlist", dev / "kwlist.xml", "--json"]
    print(
        f"One inflate is {unit:.2f} s.\n\n| Hits | `kwsfst score`, s | Inflates | `align` alone, s |\n|---|---|---|---|"
    )
    for held, path in ((hits, dev / "kaldi.kwslist.xml"), (many, work / "tenfold.xml")):
        whole = cpu_of([*KWSFST, "score", path, *options], repeats=2)
        alone = cpu_of_call(lambda held=held: align(held, reference), repeats=2)
        print(f"| {len(held):,} | {whole:.2f} | {whole / unit:.2f} | {alone:.2f} |")


def decisions(corpus: Path, work: Path) -> None:
    dev = corpus / "dev"
    if not (work / "dev.idx").exists():
        lattices = read_lattices(*sorted(dev.glob("lat.*.gz")), words=corpus / "lang/words.txt", acoustic_scale=0.05)
        Index.build(work / "dev.idx", lattices, tiers=["word"])
    index, reference = Index.open(work / "dev.idx"), Reference.read(dev / "ref.rttm")
    known = [term for term in read_kwlist(dev / "kwlist.xml") if term.attributes["OOV"] == "0"]
    print("\n| `--normalise` | ATWV | MTWV | MTWV's threshold |\n|---|---|---|---|")
    for how in ("kst", "sto", "none"):
        hits = index.search(known, exact=True, normalise=how)
        report = score(hits, reference, dev / "ecf.xml")
        print(f"| {how} | {report.atwv:.4f} | {report.mtwv:.4f} | {report.mtwv_threshold:.3f} |")

    # Cut the speech into pieces, and decide on each as if it were the whole index.
    correct = align(hits, reference).correct
    plain = correct & (hits.posterior >= 0.8)
    ends = np.cumsum([utterance.duration for utterance in hits.utterances])
    print("\n| Index | Plain words accepted | With Miller's threshold alone | Precision |\n|---|---|---|---|")
    for minutes in (1, 5, 15, 60):
        piece = (ends // (60 * minutes))[hits.utterance]
        accepted, unbounded = np.zeros((2, len(hits)), bool)
        for rows in (np.flatnonzero(piece == number) for number in np.unique(piece)):
            part = hits[rows]
            accepted[rows] = kst(part, duration=60 * minutes).decision
            counts = COUNT_SCALE * np.bincount(part.term, part.score)
            unbounded[rows] = part.score >= keyword_threshold(counts, 60 * minutes)[part.term]
        shares = accepted[plain].mean(), unbounded[plain].mean(), correct[accepted].mean()
        print(f"| {minutes} min | " + " | ".join(f"{share:.1%}" for share in shares) + " |")


def fusion(folder: Path, work: Path) -> None:
    """The transcripts have no times, so a hit may pair with any occurrence of its word in its utterance."""
    texts, lengths = read_transcripts(folder / "data/test/text"), read_utt2dur(folder / "data/test/utt2dur")
    reference = Reference.from_words({name: [(word, 0, lengths[name]) for word in texts[name]] for name in texts})
    terms, duration = sorted({word for words in texts.values() for word in words}), sum(lengths.values())
    systems = {}
    for name in ("mono", "tri1", "tri2"):
        if not (work / name).exists():
            archive, words = folder / f"exp/{name}/decode/lat.1.gz", folder / "exp/mono/graph/words.txt"
            Index.build(work / name, read_lattices(archive, words=words, acoustic_scale=0.1), tiers=["word"])
        systems[name] = Index.open(work / name).search(terms, exact=True, normalise="none")
    lists = list(systems.values())
    systems |= {
        "CombSUM": fuse(lists),
        "CombMNZ": fuse(lists, "combmnz"),
        "CombSUM, weights 2, 1, 1": fuse(lists, weights=[2, 1, 1]),
        "CombSUM of tri1 and tri2": fuse(lists[1:]),
    }
    reports: dict[str, Report] = {
        name: score(kst(hits, duration=duration), reference, duration=duration) for name, hits in systems.items()
    }
    best = max(list(reports.values())[:3], key=lambda report: report.atwv)
    print("\n| System | ATWV | MTWV | STWV | ATWV over the best single system |\n|---|---|---|---|---|")
    for name, report in reports.items():
        gain = compare(best, report)["atwv"]
        figures = f"{report.atwv:.4f} | {report.mtwv:.4f} | {report.stwv:.4f}"
        print(f"| {name} | {figures} | {gain.mean:+.4f} ({gain.low:+.4f} to {gain.high:+.4f}) |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("corpus", nargs="?", type=Path, default=CORPUS)
    parser.add_argument("--samples", type=Path, help="by default, beside the corpus")
    parser.add_argument("--work", type=Path, help="a folder in which indices are kept for the next run")
    parser.add_argument("--only", choices=["speed", "decisions", "fusion"])
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    indonesian = (arguments.samples or arguments.corpus.parent / "samples") / "kaldi-indonesian"
    with tempfile.TemporaryDirectory() as temporary:
        work = arguments.work or Path(temporary)
        work.mkdir(parents=True, exist_ok=True)
        for part, data in ((speed, arguments.corpus), (decisions, arguments.corpus), (fusion, indonesian)):
            if arguments.only in (None, part.__name__):
                part(data, work)


if __name__ == "__main__":
    main()
