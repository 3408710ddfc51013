"""Indexing and search at an archive's size, on the corpus's `dev` repeated under new ids. It needs Linux.

python -m tools.benchmark_archive --hours 36 356 1000
python -m tools.benchmark_archive --hours 36 --parts word kills
"""

import argparse
import multiprocessing
import os
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from kwsfst import Hits, Index, Lattice, Term, read_lattices
from kwsfst.evaluation import Reference, score
from kwsfst.formats.source import Part, Source
from kwsfst.formats.term_list import read_terms
from kwsfst.index.container import write_container
from kwsfst.index.manifest import SegmentInfo, new_name
from kwsfst.index.segment import Segment, key_of
from kwsfst.index.transaction import writing
from tools.kill_writers import Trial, kill_at_random
from tools.measure import CORPUS, inflate

PARTS = ("word", "cores", "fuzzy", "kills")
DEV_HOURS = 3.56
_MARK = "~"
_ROUNDS = 5


def _dev(corpus: Path) -> Source:
    archives = sorted((corpus / "dev").glob("lat.*.gz"))
    return read_lattices(archives, words=corpus / "lang/words.txt", acoustic_scale=0.05, utt2dur=corpus / "dev/utt2dur")


def _renamed(part: Part, copy: int) -> Iterator[Lattice]:
    for lattice in Source([part]):
        yield lattice.replace(utterance=f"{lattice.utterance}{_MARK}{copy}")


def _index_copies(corpus: Path, folder: Path, copies: range, jobs: int, results: Any) -> None:
    """Each copy is read from the gzipped archives again."""
    parts = _dev(corpus).parts
    source = Source([replace(part, read=partial(_renamed, part, copy)) for copy in copies for part in parts])
    began = os.times()
    Index.build(folder, source, tiers=["word"], jobs=jobs)
    ended = os.times()
    results.put((sum(ended[:4]) - sum(began[:4]), ended.elapsed - began.elapsed))


def _private_bytes(pid: int) -> int:
    """The memory of a process and its children that is not a mapped file. Shared pages count once."""
    total = 0
    with suppress(OSError):
        lines = Path(f"/proc/{pid}/smaps_rollup").read_text().splitlines()
        total += sum(1024 * int(line.split()[1]) for line in lines if line.startswith(("Pss_Anon", "Pss_Shmem")))
        total += sum(
            _private_bytes(int(child)) for child in Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
        )
    return total


def grow(corpus: Path, folder: Path, copies: range, jobs: int = 2) -> tuple[float, float, int]:
    """Index copies in a new process. Returns its CPU seconds, its elapsed seconds and its peak memory."""
    context = multiprocessing.get_context("spawn")
    results = context.SimpleQueue()
    process = context.Process(target=_index_copies, args=(corpus, folder, copies, jobs, results))
    process.start()
    peak = 0
    while process.exitcode is None:
        peak = max(peak, _private_bytes(process.pid or 0))
        process.join(0.1)
    if process.exitcode:
        raise SystemExit("indexing failed")
    cpu, elapsed = results.get()
    return cpu, elapsed, peak


def _copy_segment(segment: Segment, copy: int, folder: Path) -> SegmentInfo:
    """The same file under new ids, which spares deriving the sub-word tiers again."""
    places = [segment.place(u) for u in range(segment.info.utterances)]
    names = [f"{place.name}{_MARK}{copy}" for place in places]
    texts = ["\0".join([name, name, p.channel, p.speaker]).encode() for name, p in zip(names, places, strict=True)]
    columns = {name: [segment.container.read(name)] for name in segment.container}
    columns["key"] = columns["recording_key"] = [np.array([key_of(name) for name in names], np.int64)]
    columns["place"] = [np.frombuffer(b"".join(texts), np.uint8)]
    columns["place:bounds"] = [np.cumsum([0, *map(len, texts)], dtype=np.int64)]
    stored = write_container(folder / new_name(segment.info.unit, "segment"), columns, segment.container.meta)
    return replace(segment.info, file=stored, recordings=None)


def _times(calls: Sequence[Callable[[], object]]) -> tuple[float, float]:
    """The median and the 99th percentile of the calls' CPU seconds."""
    seconds = []
    for call in calls:
        began = time.process_time()
        call()
        seconds.append(time.process_time() - began)
    return float(np.median(seconds)), float(np.percentile(seconds, 99))


def _best_ten(folder: Path, terms: Sequence[Term], exact: bool) -> tuple[float, float]:
    """Each term is asked once, of a newly opened index, so the checks of the blocks that it reads are counted."""
    index = Index.open(folder)
    index.search(["the", "of the"] if exact else ["zanzibarian", "the zanzibarian"], exact=exact, limit=10)
    return _times([partial(index.search, term, exact=exact, limit=10) for term in terms])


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
        unknown = [term for term in terms if not words.issuperset(term.text.lower().split())]
        self.unknown = unknown[:: -(-len(unknown) // options.unknown_terms)]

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
            cpu, _, peak = grow(self.corpus, folder, range(held, copies))
            index = Index.open(folder)
            if not held:
                self._check_room(index)
            times = _best_ten(folder, self.known, exact=True)
            smallest = smallest or times[0]
            words, phrases = ([t for t in self.known if (len(t.words) > 1) == several] for several in (False, True))
            opening = _times([partial(Index.open, folder)] * 21)[0]
            first = _times([lambda: Index.open(folder).search("water", exact=True, limit=10)] * 3)[0]
            _row(
                *(f"{copies * DEV_HOURS:,.1f}", f"{index.info()['bytes'] / 1e9:.2f}"),
                *(f"{cpu / (copies - held) / self.inflate:.2f}", f"{peak / 1e6:.0f}"),
                *(f"{1000 * opening:.2f}", f"{1000 * first:.0f}", _ms(times), f"{times[0] / smallest:.1f}"),
                *(_ms(_best_ten(folder, terms, exact=True)) for terms in (words, phrases)),
            )

    def cores(self) -> None:
        copies = range(min(self.sizes[-1], 40))
        _heading(f"Indexing {len(copies)} copies, words alone.", "One core, s", "Two cores, s", "Speed-up")
        for _ in range(_ROUNDS):
            one, two = (self._elapsed(copies, jobs) for jobs in (1, 2))
            _row(f"{one:.1f}", f"{two:.1f}", f"{one / two:.2f}")

    def _elapsed(self, copies: range, jobs: int) -> float:
        """The index is deleted, so that every run finds the same free memory and disk."""
        seconds = grow(self.corpus, self.scratch / "timed", copies, jobs)[1]
        shutil.rmtree(self.scratch / "timed")
        return seconds

    def fuzzy(self) -> None:
        _heading(
            f"All tiers, and {len(self.unknown)} unknown terms. Search times are CPU ms: median / 99th percentile.",
            *("Hours", "GB", "Best ten", "Median in inflates", "ATWV / STWV"),
        )
        folder = self.scratch / "index"
        index = Index.build(folder, _dev(self.corpus), lexicon=self.corpus / "lang/lexicon.txt", jobs=1)
        self._check_room(index)
        originals, reference = index.snapshot.segments, Reference.read(self.corpus / "dev/ref.rttm")
        uncapped = self._values(
            index.search(self.unknown, model=self.options.model, candidates=self.options.uncapped), reference, 1
        )
        for held, copies in zip([1, *self.sizes], self.sizes, strict=False):
            with writing(folder) as transaction:
                new = [_copy_segment(segment, copy, folder) for copy in range(held, copies) for segment in originals]
                transaction.commit(replace(transaction.manifest, segments=transaction.manifest.segments + new))
            times = _best_ten(folder, self.unknown, exact=False)
            values = self._values(index.search(self.unknown, model=self.options.model), reference, copies)
            size = f"{index.info()['bytes'] / 1e9:.2f}"
            _row(f"{copies * DEV_HOURS:,.1f}", size, _ms(times), f"{times[0] / self.inflate:.3f}", values)
        print(f"\nWith {self.options.uncapped:,} candidates a term, ATWV / STWV is {uncapped} on one copy.")

    def _values(self, hits: Hits, reference: Reference, copies: int) -> str:
        """Means over up to five evenly spaced copies, each scored as `dev` with the whole archive's decisions."""
        rows, which = np.unique(hits.utterance, return_inverse=True)
        places = [hits.utterances[row] for row in rows.tolist()]
        copy = np.array([int(place.name.partition(_MARK)[2] or 0) for place in places], int)[which]
        places = [place._replace(recording=place.recording.partition(_MARK)[0]) for place in places]
        folded = hits.replace(utterances=places, utterance=which, snapshot=None)
        chosen = np.unique(np.linspace(0, copies - 1, 5).round())
        reports = [score(folded[copy == c], reference, self.corpus / "dev/ecf.xml") for c in chosen]
        return f"{np.mean([r.atwv for r in reports]):.4f} / {np.mean([r.stwv for r in reports]):.4f}"

    def kills(self) -> None:
        lattices = list(islice(_dev(self.corpus), 150))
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
    parser.add_argument("--unknown-terms", type=int, default=150, help="at most this many, evenly spaced")
    parser.add_argument("--uncapped", type=int, default=1000, help="candidates a term, to compare the usual cap with")
    parser.add_argument("--model", type=Path, help="the model with which ATWV is measured")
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
