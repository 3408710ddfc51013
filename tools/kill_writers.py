"""Kills real writers of an index at random moments, and checks what each leaves."""

import multiprocessing
import os
import random
import shutil
import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from kwsfst import Index, InputError, KwsfstError
from kwsfst.index.manifest import MANIFEST, SPARE, read_manifest
from kwsfst.index.transaction import LOCK

Operation = Callable[[Path], object]
_FORK = multiprocessing.get_context("fork")


def answers(folder: Path, terms: Sequence[str]) -> list[tuple] | None:
    """The hits in an index that verifies. None where no first version has been committed."""
    try:
        index = Index.open(folder)
    except InputError:
        return None
    if damage := index.verify():
        raise KwsfstError(str(damage[0]))
    return [(hit.term, hit.utterance, hit.start, round(hit.score, 9)) for hit in index.search(terms, exact=True)]


def leftovers(folder: Path) -> set[str]:
    return set(os.listdir(folder)) - {MANIFEST, SPARE, LOCK, *(file.name for file in read_manifest(folder).files)}


class Trial:
    """One operation on copies of `base`, or on a missing folder if that is None."""

    def __init__(self, base: Path | None, folder: Path, operation: Operation, terms: Sequence[str]) -> None:
        self.base, self.folder, self.operation, self.terms = base, folder, operation, terms
        self.reset()
        self.old = answers(folder, terms)
        operation(folder)
        self.new, self.generation = answers(folder, terms), read_manifest(folder).generation

    def reset(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)
        if self.base:
            shutil.copytree(self.base, self.folder)

    def start(self, prepare: Callable[[], object] = lambda: None) -> multiprocessing.process.BaseProcess:
        """The operation, in a fork of this process: its kernels are loaded, so every moment is the writer's own."""

        def run() -> None:
            prepare()
            self.operation(self.folder)

        self.reset()
        process = _FORK.Process(target=run)
        process.start()
        return process

    def outcome(self) -> str:
        """ "old" or "new": the whole version that was left. Anything else raises, as does a failed second run."""
        found = answers(self.folder, self.terms)
        committed = found is not None and read_manifest(self.folder).generation == self.generation
        if found != (self.new if committed else self.old):
            raise KwsfstError("the index is neither the old version nor the new")
        try:
            self.operation(self.folder)
        except InputError:
            # A removal that was committed finds nothing to remove.
            if not committed:
                raise
        if answers(self.folder, self.terms) != self.new or leftovers(self.folder):
            raise KwsfstError(f"running it again did not finish the job: {leftovers(self.folder)}")
        return "new" if committed else "old"


def kill_at_random(trials: Mapping[str, Trial], kills: int, seed: int = 0) -> Counter[str]:
    """The outcomes of `kills` kills. A writer that finishes before its kill does not count."""
    draw, outcomes, seconds = random.Random(seed), Counter[str](), {}
    for name, trial in trials.items():
        process, began = trial.start(), time.monotonic()
        process.join()
        seconds[name] = time.monotonic() - began
    while outcomes.total() < kills:
        name = list(trials)[outcomes.total() % len(trials)]
        process = trials[name].start()
        time.sleep(draw.uniform(0, seconds[name]))
        process.kill()
        process.join()
        if process.exitcode == 0:
            seconds[name] *= 0.9
        elif process.exitcode != -9:
            outcomes[f"{name} failed by itself"] += 1
        else:
            try:
                outcomes[trials[name].outcome()] += 1
            except KwsfstError as error:
                outcomes[f"{name}: {error}"] += 1
    return outcomes
