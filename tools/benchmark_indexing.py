"""The cost of indexing beside another release's, as the median of alternating rounds. It needs Linux.

    python -m tools.benchmark_indexing OTHER_PYTHON [--rounds 5] [--parts words cores tiers align captions transcripts]

OTHER_PYTHON is an interpreter that has the other release installed. Only the part `cores` uses more than one core.
"""

import argparse
import gzip
import json
import os
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

from isal import igzip

import kwsfst
from kwsfst.formats.text import open_binary
from tools.benchmark import agreement
from tools.earnings import EARNINGS
from tools.experiment_corpus import ACOUSTIC_SCALE, print_table
from tools.layouts import random_talk, written
from tools.measure import CORPUS, cpu_of, cpu_of_call, inflate, private_bytes, size_of

PARTS = ("words", "cores", "tiers", "align", "captions", "transcripts")
# Copies of `dev` in a paired round, and in a round on one core and on two.
_COPIES, _COPIES_ON_CORES = 3, 10
# Copies of the transcript: 1,000 hours, and the part of them that is timed in every round.
_TRANSCRIPTS, _PAIRED_TRANSCRIPTS = 74, 8
_CAPTIONS, _TURNS_IN_TWO_HOURS = 20, 2300


class Costs(NamedTuple):
    """Seconds, and the most bytes of memory that were not a mapped file."""

    cpu: float
    elapsed: float
    peak: int


def run(python: str, *arguments: object) -> Costs:
    # Without -P, both interpreters would import the clone in which this runs.
    command = [python, "-P", Path(__file__).with_name("indexing_jobs.py"), *arguments]
    with subprocess.Popen(list(map(str, command)), stdout=subprocess.PIPE) as process:
        peak = 0
        while process.returncode is None:
            peak = max(peak, private_bytes(process.pid))
            with suppress(subprocess.TimeoutExpired):
                output = process.communicate(timeout=0.2)[0]
    if process.returncode:
        raise SystemExit(f"this failed: {' '.join(process.args)}")
    return Costs(**json.loads(output), peak=peak)


def spread(ratios: list[float]) -> str:
    return f"{statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"


def unzipping(*archives: Path) -> float:
    """The least that reading can cost: the CPU seconds of the fastest inflater."""

    buffer = bytearray(1 << 19)

    def read_through() -> None:
        for path in archives:
            with open_binary(path) as file:
                while file.readinto1(buffer):  # type: ignore[attr-defined]
                    pass

    return cpu_of_call(read_through, repeats=2)


class Benchmark:
    """Each part gives rows of what was measured, its figure, its ratio to the other release's, and to `unzipping`."""

    def __init__(self, options: argparse.Namespace, scratch: Path) -> None:
        self.other, self.rounds, self.corpus, self.scratch = options.other, options.rounds, options.corpus, scratch
        self.archives = sorted((self.corpus / "dev").glob("lat.*.gz"))
        self.inflate = inflate(self.corpus)

    def fresh(self) -> Path:
        """The last index is deleted, so that every run finds the same free memory and disk."""
        shutil.rmtree(self.scratch / "index", ignore_errors=True)
        return self.scratch / "index"

    def paired(self, what: str, cost: Callable[[str], float], limit: float | None) -> list[str]:
        """Ours is the later of each pair, so its index is left."""
        theirs, ours = zip(*[(cost(self.other), cost(sys.executable)) for _ in range(self.rounds)], strict=True)
        ratios, seconds = [our / their for our, their in zip(ours, theirs, strict=True)], statistics.median(ours)
        return [
            what,
            f"{seconds / self.inflate:.3f} inflates",
            spread(ratios),
            f"{seconds / limit:.1f}" if limit else "",
        ]

    def words(self) -> Iterator[list[str]]:
        def cost(python: str) -> float:
            return run(python, "words", self.corpus, _COPIES, 1, self.fresh()).cpu / _COPIES

        yield self.paired("Each further copy of `dev`, words", cost, unzipping(*self.archives))
        yield ["Its size", f"{size_of(self.scratch / 'index') / _COPIES / 1e6:.1f} MB", "", ""]

    def cores(self) -> Iterator[list[str]]:
        def costs(jobs: int) -> Costs:
            return run(sys.executable, "words", self.corpus, _COPIES_ON_CORES, jobs, self.fresh())

        rounds = [(costs(1), costs(2), self._gzip(1) / self._gzip(2)) for _ in range(self.rounds)]
        yield ["Speed-up on two cores", spread([one.elapsed / two.elapsed for one, two, _ in rounds]), "", ""]
        yield ["Cores kept busy, of two", spread([two.cpu / two.elapsed for _, two, _ in rounds]), "", ""]
        yield ["The machine's own speed-up, of `gzip -t`", spread([2 * ratio for _, _, ratio in rounds]), "", ""]
        yield ["Peak memory on two cores", f"{max(two.peak for _, two, _ in rounds) / 1e6:.0f} MB", "", ""]

    def _gzip(self, count: int) -> float:
        """The seconds that so many processes take, at once, to inflate the archives."""
        began = time.perf_counter()
        for process in [subprocess.Popen(["gzip", "-t", *self.archives]) for _ in range(count)]:
            process.wait()
        return time.perf_counter() - began

    def tiers(self) -> Iterator[list[str]]:
        lang = self.corpus / "lang"

        def cost(python: str, archives: list[Path] = self.archives) -> float:
            options = (
                "--words",
                lang / "words.txt",
                "--lexicon",
                lang / "lexicon.txt",
                "--acoustic-scale",
                ACOUSTIC_SCALE,
            )
            return cpu_of([python, "-P", "-m", "kwsfst", "index", *archives, *options, "--jobs", 1, "-o", self.fresh()])

        for python in (self.other, sys.executable):
            cost(python, self.archives[:1])
        yield self.paired("`dev`, default tiers, the whole command", cost, unzipping(*self.archives))
        yield ["Its size", f"{size_of(self.scratch / 'index') / 1e6:.1f} MB", "", ""]
        terms = [term for term in kwsfst.read_terms(self.corpus / "dev/kwlist.xml") if term.attributes["OOV"] == "0"]
        hits = kwsfst.Index.open(self.scratch / "index").search(terms, exact=True)
        yield [
            "Posteriors within 0.01 of Kaldi's",
            f"{agreement(hits, self.corpus / 'dev/kaldi-hits.txt'):.2%}",
            "",
            "",
        ]

    def align(self) -> Iterator[list[str]]:
        for name in ("Punjabi", "Indonesian"):
            decode = self.corpus.parent / f"samples/kaldi-{name.lower()}/exp/mono/decode"
            limit = unzipping(*decode.glob("lat.*.gz"))
            yield self.paired(f"Read and word-align the {name} decode", partial(_reading, decode), limit)

    def captions(self) -> Iterator[list[str]]:
        (folder := self.scratch / "captions").mkdir()
        for seed in range(_CAPTIONS):
            (folder / f"{seed}.vtt").write_text(written("vtt", random_talk(seed, _TURNS_IN_TWO_HOURS)), "utf-8")

        def cost(python: str, count: int = _CAPTIONS) -> float:
            return run(python, "files", folder, count, 1, self.fresh()).cpu

        for python in (self.other, sys.executable):
            cost(python, 1)
        yield self.paired(f"Index {2 * _CAPTIONS} hours of made-up WebVTT", cost, None)

    def transcripts(self) -> Iterator[list[str]]:
        folder, text = self.scratch / "transcripts", gzip.decompress((EARNINGS / "dev/google.ctm.gz").read_bytes())
        folder.mkdir()
        for copy in range(_TRANSCRIPTS):
            (folder / f"{copy:02}.ctm.gz").write_bytes(
                igzip.compress(re.sub(rb"\n(?=.)", b"\n%d-" % copy, b"\n" + text)[1:])
            )

        def costs(python: str, count: int) -> Costs:
            return run(python, "files", folder, count, 1, self.fresh())

        for python in (self.other, sys.executable):
            costs(python, 1)
        limit = unzipping(folder / "00.ctm.gz")
        what = f"Index {_PAIRED_TRANSCRIPTS} copies of the transcript"
        yield self.paired(what, lambda python: costs(python, _PAIRED_TRANSCRIPTS).cpu, _PAIRED_TRANSCRIPTS * limit)
        theirs, ours = (costs(python, _TRANSCRIPTS) for python in (self.other, sys.executable))
        figures = (
            f"{ours.cpu / self.inflate:.1f} inflates",
            f"{ours.cpu / theirs.cpu:.2f}",
            f"{ours.cpu / limit / _TRANSCRIPTS:.1f}",
        )
        yield [f"All {_TRANSCRIPTS} copies, 1,000 hours, once", *figures]
        yield ["Their size", f"{size_of(self.scratch / 'index') / 1e6:.0f} MB", "", ""]
        yield ["Peak memory", f"{ours.peak / 1e6:.0f} MB", "", ""]


def _reading(path: Path, python: str) -> float:
    return run(python, "read", path).cpu


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("other", help="the other release's Python")
    parser.add_argument("--corpus", type=Path, default=CORPUS)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--scratch", type=Path, help="where to make the indices, which are deleted afterwards")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="kwsfst-indexing-", dir=options.scratch) as scratch:
        # Both releases get byte code, as in an installation, even where this environment writes none.
        os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
        os.environ.setdefault("PYTHONPYCACHEPREFIX", f"{scratch}/bytecode")
        benchmark = Benchmark(options, Path(scratch))
        rows = [row for part in options.parts for row in getattr(benchmark, part)()]
    headings = ["What", "Measured", "Of the other release's CPU", "Times the CPU of unzipping"]
    print_table(f"Indexing (one inflate is {benchmark.inflate:.2f} s)", headings, rows)


if __name__ == "__main__":
    main()
