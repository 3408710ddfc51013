"""Indexing and exact search at an archive's size, on the corpus's `dev` repeated under new ids. It needs Linux.

python -m tools.benchmark_archive --hours 36 356 1000
python -m tools.benchmark_archive --hours 36 --parts word kills
"""

import argparse
import multiprocessing
import shutil
import tempfile
import time
from collections.abc import Callable, Sequence
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from kwsfst import Index, Term
from kwsfst.formats.source import Part, Source
from kwsfst.formats.term_list import read_terms
from tools.indexing_jobs import copies_of, costs, dev
from tools.kill_writers import Trial, kill_at_random
from tools.measure import CORPUS, inflate, private_bytes

PARTS = ("word", "kills")
DEV_HOURS = 3.56


def _index_copies(corpus: Path, folder: Path, copies: range, results: Any) -> None:
    results.put(costs(partial(Index.build, folder, copies_of(dev(corpus), copies), tiers=["word"], jobs=2))["cpu"])


def grow(corpus: Path, folder: Path, copies: range) -> tuple[float, int]:
    """Index copies in a new process. Returns its CPU seconds and its peak memory."""
    context = multiprocessing.get_context("spawn")
    results = context.SimpleQueue()
    process = context.Process(target=_index_copies, args=(corpus, folder, copies, results))
    process.start()
    peak = 0
    while process.exitcode is None:
        peak = max(peak, private_bytes(process.pid or 0))
        process.join(0.1)
    if process.exitcode:
        raise SystemExit("indexing failed")
    return results.get(), peak


def _times(calls: Sequence[Callable[[], object]]) -> tuple[float, float]:
    """The median and the 99th percentile of the calls' CPU seconds."""
    seconds = []
    for call in calls:
        began = time.process_time()
        call()
        seconds.append(time.process_time() - began)
    return float(np.median(seconds)), float(np.percentile(seconds, 99))


def _best_ten(folder: Path, terms: Sequence[Term]) -> tuple[float, float]:
    """Each term is asked once, of a newly opened index, so the checks of the blocks that it reads are counted."""
    index = Index.open(folder)
    index.search(["the", "of the"], exact=True, limit=10)
    return _times([partial(index.search, term, exact=True, limit=10) for term in terms])


def _ms(times: tuple[float, float]) -> str:
    return f"{1000 * times[0]:,.2f} / {1000 * times[1]:,.2f}"


def _row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def _heading(title: str, *columns: str) -> None:
    print(f"\n{title}\n")
    _row(*columns)
    _row(*["---"] * len(columns))


class Benchmark:
    def __init__(self, options: argparse.Namespace, scratch: Path) -> None:
        self.options, self.corpus, self.scratch = options, options.corpus, scratch
        self.inflate = inflate(self.corpus)
        self.sizes = sorted({1, *(max(1, round(hours / DEV_HOURS)) for hours in options.hours)})
        terms = read_terms(self.corpus / "dev/kwlist.xml")
        words = {line.split()[0].lower() for line in (self.corpus / "lang/words.txt").read_text().splitlines()}
        self.known = [term for term in terms if words.issuperset(term.text.lower().split())]

    def _check_room(self, index: Index) -> None:
        needed = index.info()["bytes"] * self.sizes[-1]
        if needed > 0.95 * shutil.disk_usage(self.scratch).free:
            raise SystemExit(f"this needs {needed / 1e9:.0f} GB of disk: pass fewer --hours, or another --scratch")

    def word(self) -> None:
        _heading(
            "Words alone, indexed on two cores. Search times are CPU ms: median / 99th percentile.",
            *("Hours", "GB", "Inflates a copy", "Peak MB", "Open, ms", "Open and first search, ms"),
            *("Best ten, all terms", "Against one copy", "Words", "Phrases"),
        )
        folder, smallest = self.scratch / "index", 0.0
        for held, copies in zip([0, *self.sizes], self.sizes, strict=False):
            cpu, peak = grow(self.corpus, folder, range(held, copies))
            index = Index.open(folder)
            if not held:
                self._check_room(index)
            times = _best_ten(folder, self.known)
            smallest = smallest or times[0]
            words, phrases = ([t for t in self.known if (len(t.words) > 1) == several] for several in (False, True))
            opening = _times([partial(Index.open, folder)] * 21)[0]
            first = _times([lambda: Index.open(folder).search("water", exact=True, limit=10)] * 3)[0]
            _row(
                *(f"{copies * DEV_HOURS:,.1f}", f"{index.info()['bytes'] / 1e9:.2f}"),
                *(f"{cpu / (copies - held) / self.inflate:.2f}", f"{peak / 1e6:.0f}"),
                *(f"{1000 * opening:.2f}", f"{1000 * first:.0f}", _ms(times), f"{times[0] / smallest:.1f}"),
                *(_ms(_best_ten(folder, terms)) for terms in (words, phrases)),
            )

    def kills(self) -> None:
        lattices = list(islice(dev(self.corpus), 150))
        base, other, names = self.scratch / "base", self.scratch / "other", [x.utterance for x in lattices]
        for folder, begin in ((base, 0), (base, 30), (base, 60), (other, 80)):
            Index.build(folder, lattices[begin : begin + 30], tiers=["word"])
        Index.open(base).remove(names[:3])
        halves = Source([Part("", 4 << 20, partial(list, lattices[90 + half :: 2])) for half in range(2)])
        operations: dict[str, Callable[[Path], object]] = {
            "first build": lambda path: Index.build(path, lattices[:30], tiers=["word"]),
            "add": lambda path: Index.build(path, halves, tiers=["word"], jobs=2),
            "replace": lambda path: Index.build(path, lattices[80:110], tiers=["word"], replace=True),
            "remove": lambda path: Index.open(path).remove(names[25:65]),
            "merge": lambda path: Index.merge(path, [other]),
            "compact": lambda path: Index.open(path).compact(),
        }
        trials = {
            name: Trial(None if name == "first build" else base, self.scratch / name, operation, ["was", "of the"])
            for name, operation in operations.items()
        }
        outcomes = kill_at_random(trials, self.options.kills)
        _heading(f"Kills during: {', '.join(trials)}.", "Kills", "Survived", "Left the old version", "Left the new")
        old, new = outcomes.pop("old", 0), outcomes.pop("new", 0)
        _row(self.options.kills, old + new, old, new)
        if outcomes:
            raise SystemExit(f"not survived: {dict(outcomes)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("corpus", type=Path, nargs="?", default=CORPUS)
    parser.add_argument("--hours", type=float, nargs="+", default=[36, 356, 1000])
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--scratch", type=Path, help="where to make the indices, which are deleted afterwards")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="kwsfst-archive-", dir=options.scratch) as root:
        benchmark = Benchmark(options, Path(root, "part"))
        print(f"`dev` is repeated under new ids. One inflate is {benchmark.inflate:.2f} s.")
        grow(options.corpus, Path(root, "warm"), range(1))  # Compiles the kernels.
        for part in dict.fromkeys(options.parts):
            benchmark.scratch.mkdir()
            getattr(benchmark, part)()
            shutil.rmtree(benchmark.scratch)


if __name__ == "__main__":
    main()
