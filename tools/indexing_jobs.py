"""The jobs that `benchmark_indexing` times, each in a process of its own. Each prints its costs as JSON.

    python -P tools/indexing_jobs.py words CORPUS COPIES JOBS INDEX
    python -P tools/indexing_jobs.py files FOLDER COUNT JOBS INDEX
    python -P tools/indexing_jobs.py read INPUT

It uses only what every release has, so that another release's interpreter can run it.
"""

import json
import os
import shutil
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path

from kwsfst import Index, Lattice, read_lattices
from kwsfst.formats.source import Part, Source


def costs(work: Callable[[], object]) -> dict[str, float]:
    """Seconds of CPU, with the children's, and of elapsed time."""

    def now() -> tuple[float, float]:
        return time.process_time() + sum(os.times()[2:4]), time.perf_counter()

    began = now()
    work()
    return {name: after - before for name, after, before in zip(("cpu", "elapsed"), now(), began, strict=True)}


def _renamed(part: Part, copy: int) -> Iterator[Lattice]:
    for lattice in Source([part]):
        yield lattice.replace(utterance=f"{lattice.utterance}~{copy}")


def dev(corpus: Path) -> Source:
    archives = sorted((corpus / "dev").glob("lat.*.gz"))
    return read_lattices(archives, words=corpus / "lang/words.txt", acoustic_scale=0.05, utt2dur=corpus / "dev/utt2dur")


def copies_of(source: Source, copies: range) -> Source:
    """Each copy is read from the gzipped archives again."""
    return Source([replace(part, read=partial(_renamed, part, copy)) for copy in copies for part in source.parts])


def words(corpus: Path, copies: int, jobs: int, index: Path) -> dict[str, float]:
    """Further copies, so a few lattices load the kernels first."""
    source = dev(corpus)
    Index.build(index, list(islice(source, 3)), tiers=["word"])
    shutil.rmtree(index)
    return costs(partial(Index.build, index, copies_of(source, range(copies)), tiers=["word"], jobs=jobs))


def files(folder: Path, count: int, jobs: int, index: Path) -> dict[str, float]:
    return costs(lambda: Index.build(index, read_lattices(sorted(folder.iterdir())[:count]), jobs=jobs))


def read(path: Path) -> dict[str, float]:
    """The best of three readings, after one that loads the kernels."""
    source = read_lattices(path)
    return min([costs(lambda: list(source)) for _ in range(4)][1:], key=lambda cost: cost["cpu"])


if __name__ == "__main__":
    match sys.argv[1:]:
        case ("words" | "files") as job, given, count, jobs, index:
            print(json.dumps((words if job == "words" else files)(Path(given), int(count), int(jobs), Path(index))))
        case "read", given:
            print(json.dumps(read(Path(given))))
        case _:
            sys.exit(__doc__)
