"""The cost and accuracy of this code beside another release's, in alternating rounds of the same commands on `dev`.

    python -m tools.benchmark_paired OTHER_PYTHON [--rounds 5] [--model MODEL] [--own-models OURS THEIRS]
        [--only "search --exact"]

OTHER_PYTHON is an interpreter that has the other release installed. A first round, which compiles, is not counted.
"""

import argparse
import compileall
import shutil
import statistics
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import kwsfst
from tools.experiment_corpus import ACOUSTIC_SCALE, print_table
from tools.measure import CORPUS, cpu_of


class Job(NamedTuple):
    name: str
    arguments: list[object]
    output: Path


def jobs(corpus: Path, work: Path, model: Path | None) -> list[Job]:
    dev, words, tiers = corpus / "dev", work / "words.idx", work / "tiers.idx"
    index = ["index", *sorted(dev.glob("lat.*.gz")), "--words", corpus / "lang/words.txt"]
    index += ["--acoustic-scale", ACOUSTIC_SCALE]
    search = ["search", tiers, "--kwlist", dev / "kwlist.xml"]
    listed = [
        Job("`index --tiers word`", [*index, "--tiers", "word"], words),
        Job("`index --lexicon`", [*index, "--lexicon", corpus / "lang/lexicon.txt"], tiers),
        Job("`search --exact`", [*search, "--exact"], work / "exact.xml"),
        Job("`search`", search, work / "fuzzy.xml"),
    ]
    if model is not None:
        listed.append(Job("`search --model`", [*search, "--model", model], work / "model.xml"))
    return listed


def search_with_own_model(corpus: Path, work: Path, python: str, model: Path) -> list[Job]:
    """A release's search with the default model that it trained, on its own index with the phone decode."""
    index = jobs(corpus, work, None)[1]
    cost(python, index)
    cpu_of([python, "-P", "-m", "kwsfst", "index", corpus / "dev/phones.ctm", "--unit", "phone", "-o", index.output])
    return jobs(corpus, work, model)[-1:]


def cost(python: str, job: Job) -> float:
    shutil.rmtree(job.output, ignore_errors=True)
    # Without -P, both interpreters would import the clone in which this runs.
    return cpu_of([python, "-P", "-m", "kwsfst", *job.arguments, "-o", job.output])


def atwv(job: Job, dev: Path) -> str:
    if job.output.is_dir():
        return ""
    return f"{kwsfst.score(job.output, dev / 'ref.rttm', dev / 'ecf.xml', dev / 'kwlist.xml').atwv:.4f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("other", help="the other release's Python")
    parser.add_argument("--corpus", type=Path, default=CORPUS)
    parser.add_argument("--model", type=Path, help="a model that both can read, to time a trained search too")
    parser.add_argument("--own-models", type=Path, nargs=2, help="time only a search with each release's own model")
    parser.add_argument("--only", metavar="COMMAND", help="time only this row")
    parser.add_argument("--rounds", type=int, default=5)
    options, rows = parser.parse_args(), []
    # As in an installation, even where this environment writes no byte code.
    compileall.compile_dir(Path(kwsfst.__file__).parent, quiet=1)
    with tempfile.TemporaryDirectory() as work:
        folders = [Path(tempfile.mkdtemp(dir=work)) for _ in range(2)]
        both = [jobs(options.corpus, folder, options.model) for folder in folders]
        if options.own_models:
            sides = zip(folders, (sys.executable, options.other), options.own_models, strict=True)
            both = [search_with_own_model(options.corpus, *side) for side in sides]
        for ours, theirs in zip(*both, strict=True):
            if options.only and ours.name != f"`{options.only}`":
                if ours.output.name == "tiers.idx":  # The searches need it.
                    cost(sys.executable, ours)
                    cost(options.other, theirs)
                continue
            pairs = [(cost(sys.executable, ours), cost(options.other, theirs)) for _ in range(options.rounds + 1)]
            ratios = sorted(our / their for our, their in pairs[1:]) or [float("nan")]
            ratio = f"{statistics.median(ratios):.2f} ({ratios[0]:.2f} to {ratios[-1]:.2f})"
            rows.append([ours.name, ratio, *(atwv(job, options.corpus / "dev") for job in (ours, theirs))])
    print_table("Beside the other release", ["Command", "CPU, as a ratio", "ATWV", "The other's ATWV"], rows)


if __name__ == "__main__":
    main()
