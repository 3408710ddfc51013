"""Speed, size and accuracy on `dev`, through the command line, with models trained on `train`.

    python -m tools.benchmark [CORPUS] [--parts exact fuzzy model audio] [--kaldi KALDI] [--work FOLDER]

`exact` takes half a minute, and a minute more beside Kaldi. The other parts take minutes each.
"""

import compileall
import shutil
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import kwsfst
from kwsfst.evaluation import Report, expected_calibration_error
from kwsfst.formats.nist.kwlist import write_kwlist
from tools.experiment_corpus import ACOUSTIC_SCALE, Split, arguments, print_table, splits
from tools.measure import KWSFST, cpu_of, cpu_of_call, inflate, size_of

PARTS = ("exact", "fuzzy", "model", "audio")


@dataclass
class Bench:
    """Makes each index and model in the work folder when first asked, and notes what it cost."""

    train: Split
    dev: Split
    unit: float
    costs: list[tuple[str, str]]

    def timed(self, what: str, *command: object, repeats: int = 1, fresh: Path | None = None) -> None:
        seconds = []
        for _ in range(repeats):
            if fresh:
                shutil.rmtree(fresh, ignore_errors=True)
            seconds.append(cpu_of([*KWSFST, *command]))
        if what:
            self.costs.append((what, f"{min(seconds) / self.unit:.2f} inflates"))

    def index_arguments(self, split: Split, path: Path) -> list[object]:
        lattices, words = sorted(split.folder.glob("lat.*.gz")), split.folder.parent / "lang/words.txt"
        return ["index", *lattices, "-o", path, "--words", words, "--acoustic-scale", ACOUSTIC_SCALE]

    def index(self, split: Split, kind: str) -> Path:
        """`kind` is "lattices", "phones" (with the phone decode too) or "audio" (with the audio as well)."""
        path, folder = split.work / f"{split.folder.name}-{kind}.idx", split.folder
        if path.exists():
            return path
        if kind == "lattices":
            what = "`index --lexicon`" if split is self.dev else ""
            more = "--lexicon", folder.parent / "lang/lexicon.txt", "--utt2spk", folder / "utt2spk"
            self.timed(what, *self.index_arguments(split, path), *more, repeats=2 if what else 1, fresh=path)
            self.costs += [("Its size", f"{size_of(path) / 1e6:.1f} MB")] * bool(what)
        else:
            shutil.copytree(self.index(split, "lattices"), path)
            audio = ("--audio", folder / "audio") * (kind == "audio")
            self.timed("", "index", folder / "phones.ctm", "--unit", "phone", "-o", path, *audio)
        return path

    def model(self, kind: str, rescorers: bool) -> Path:
        path, folder = self.train.work / f"{kind}-{'default' if rescorers else 'none'}.model", self.train.folder
        if not path.exists():
            more = ("--spk2gender", folder / "spk2gender") if rescorers else ("--rescorers", "none")
            what = f"`train`, {kind}, {'default' if rescorers else 'no'} rescorers"
            self.timed(what, "train", self.index(self.train, kind), "--ref", folder / "ref.rttm", "-o", path, *more)
        return path

    def search(self, what: str, index: Path, *more: object, terms: Path | None = None, repeats: int = 1) -> Report:
        hits, terms = self.dev.work / "hits.xml", terms or self.dev.folder / "kwlist.xml"
        self.timed(what, "search", index, "--kwlist", terms, "-o", hits, *more, repeats=repeats)
        return kwsfst.score(hits, self.dev.folder / "ref.rttm", self.dev.folder / "ecf.xml", terms)


def accuracy(name: str, report: Report) -> list[str]:
    (_, low, high), by_kind = report.intervals()["atwv"], report.by_attribute("OOV")
    figures = by_kind["0"].atwv, by_kind["1"].atwv, report.mtwv, report.stwv
    return [name, f"{report.atwv:.3f} ({low:.3f} to {high:.3f})", *(f"{figure:.3f}" for figure in figures)]


def agreement(hits: kwsfst.Hits, kaldi_hits: Path) -> float:
    """The share of terms and utterances whose summed posterior is within 0.01 of Kaldi's."""
    difference, ids = Counter[tuple[str, str]](), {term.id for term in hits.terms}
    for kwid, utterance, _, _, posterior in map(str.split, kaldi_hits.read_text().splitlines()):
        if kwid in ids:
            difference[kwid, utterance] += float(posterior)
    for hit in hits:
        difference[hit.kwid, hit.utterance] -= hit.posterior
    return sum(abs(value) <= 0.01 for value in difference.values()) / len(difference)


def exact(bench: Bench, kaldi: Path | None) -> list[list[str]]:
    dev, path = bench.dev, bench.dev.work / "dev-words.idx"
    bench.timed("`index --tiers word`", *bench.index_arguments(dev, path), "--tiers", "word", repeats=3, fresh=path)
    bench.costs.append(("Its size", f"{size_of(path) / 1e6:.1f} MB"))
    report = bench.search("`search --exact --kwlist`", path, "--exact", repeats=3)
    index, known = kwsfst.Index.open(path), [term for term in dev.terms if term.attributes["OOV"] == "0"]
    seconds = cpu_of_call(lambda: index.search(known, exact=True), repeats=6)
    bench.costs.append((f"The {len(known)} known terms in one Python call", f"{seconds / bench.unit:.3f} inflates"))
    share = agreement(index.search(known, exact=True), dev.folder / "kaldi-hits.txt")
    bench.costs.append(("Summed posteriors within 0.01 of Kaldi's", f"{share:.2%}"))
    if kaldi:
        from tools.compare_kaldi import time_kaldi

        run = time_kaldi(kaldi, dev.folder)
        bench.costs += [
            ("Kaldi: index", f"{run.index_cpu / bench.unit:.1f} inflates, {run.index_bytes / 1e6:.0f} MB"),
            ("Kaldi: search the known terms", f"{run.search_cpu / bench.unit:.1f} inflates"),
        ]
    return [accuracy("`--exact`", report)]


def fuzzy(bench: Bench) -> list[list[str]]:
    unknown, rows = bench.dev.work / "unknown.xml", []
    with open(unknown, "w", encoding="utf-8") as file:
        write_kwlist([term for term in bench.dev.terms if term.attributes["OOV"] == "1"], file)
    for kind, name in (("lattices", "Word lattices"), ("phones", "With the phone decode")):
        index, model = bench.index(bench.dev, kind), bench.model(kind, rescorers=False)
        rows.append(accuracy(f"{name}, no training", bench.search("", index)))
        rows.append(accuracy(f"{name}, `--rescorers none`", bench.search("", index, "--model", model)))
        bench.search(f"`search` the unknown terms, {kind}", index, "--model", model, terms=unknown)
    return rows


def rescored(bench: Bench, kind: str, name: str) -> list[list[str]]:
    index, model = bench.index(bench.dev, kind), bench.model(kind, rescorers=True)
    if kind == "audio":
        bench.search("`search` all terms, audio, features not yet cached", index, "--model", model)
    report = bench.search(f"`search` all terms, {kind}, default model", index, "--model", model)
    hits = kwsfst.Index.open(index).search(bench.dev.terms, model=model, normalise="none")
    likely, correct = hits.score > 0.1, kwsfst.score(hits, bench.dev.reference).alignment.correct
    error = expected_calibration_error(hits.score[likely], correct[likely])
    bench.costs.append((f"Calibration error over hits above 0.1, {kind}", f"{error:.3f}"))
    bench.costs.append((f"Rescorers kept, {kind}", ", ".join(kwsfst.Model.load(model).rescorers) or "none"))
    return [accuracy(name, report)]


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--kaldi", type=Path, help="Kaldi's folder, to time its programs in the same run")
    options = parser.parse_args()
    with splits(options) as (train, dev):
        # As after an installation and a first run: byte code is written, and kernels are compiled.
        compileall.compile_dir(Path(kwsfst.__file__).parent, quiet=1)
        cpu_of([*KWSFST, "demo"])
        bench, rows = Bench(train, dev, inflate(options.corpus), []), []
        steps = {
            "exact": lambda: exact(bench, options.kaldi),
            "fuzzy": lambda: fuzzy(bench),
            "model": lambda: rescored(bench, "phones", "Default model"),
            "audio": lambda: rescored(bench, "audio", "Default model, with audio"),
        }
        for part in options.parts:
            rows += steps[part]()
        print_table("Accuracy", ["System", "ATWV (95% interval)", "Known", "Unknown", "MTWV", "STWV"], rows)
        print_table(f"Cost (one inflate is {bench.unit:.2f} s)", ["What", "Measured"], bench.costs)


if __name__ == "__main__":
    main()
