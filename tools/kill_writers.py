"""Kills real writers of an index at random moments, and checks what each leaves.

python -m tools.kill_writers 100    kills a sync that many times
"""

import multiprocessing
import os
import random
import shutil
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from unittest.mock import patch

from kwsfst import Index, InputError, KwsfstError
from kwsfst.confidence.marks import MARKS_FILE, Marks
from kwsfst.index.manifest import MANIFEST, SPARE, read_manifest
from kwsfst.index.transaction import LOCK, SYNC_LOCK
from kwsfst.library import steps
from kwsfst.library.sync import sync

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
    lasting = MANIFEST, SPARE, LOCK, SYNC_LOCK, MARKS_FILE, f"{MARKS_FILE}.lock", "cache"
    return set(os.listdir(folder)) - {*lasting, *(file.name for file in read_manifest(folder).files)}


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


class SyncTrial(Trial):
    """A sync that follows a marked file, drops one, reads one again and adds some, with a commit for each file."""

    TERMS = ("moved", "deleted", "before", "after", "added", "kept")

    def __init__(self, scratch: Path, added: int = 3) -> None:
        self.recordings, base = scratch / "recordings", scratch / "base"
        self.recordings.mkdir()
        for word in ("moved", "deleted", "before", "kept"):
            self._write(word, word)
        Index.sync(base, self.recordings)
        Marks(base).mark(Index.open(base).search("moved", exact=True)[0], True)
        (self.recordings / "moved.vtt").rename(self.recordings / "renamed.vtt")
        (self.recordings / "deleted.vtt").unlink()
        for name, word in [("before", "after"), *((f"new{number}", "added") for number in range(added))]:
            self._write(name, word)
        super().__init__(base, scratch / "index", self._sync, self.TERMS)
        self.steps: list[object] = []
        self.reset()
        self._sync(self.folder, lambda report: self.steps.append(answers(self.folder, self.TERMS)))

    def _write(self, name: str, word: str) -> None:
        path = self.recordings / f"{name}.vtt"
        path.write_text(f"WEBVTT\n\n00:01.000 --> 00:02.000\n{word}\n")
        # Old enough to be whole.
        os.utime(path, (0, time.time() - 60))

    def _sync(self, folder: Path, tell: Callable[..., None] = lambda report: None) -> None:
        with patch.multiple(steps, FIRST_STEP_BYTES=0, STEP=0):
            sync(folder, self.recordings, {}, tell=tell)

    def outcome(self) -> str:
        """ "old", "new", or "between" for the version that one of the steps made."""
        found = answers(self.folder, self.terms)
        if found not in [self.old, *self.steps, self.new]:
            raise KwsfstError("the index is not the version that any step made")
        self._check_mark()
        self.operation(self.folder)
        if answers(self.folder, self.terms) != self.new or leftovers(self.folder):
            raise KwsfstError(f"running it again did not finish the job: {leftovers(self.folder)}")
        self._check_mark()
        return "old" if found == self.old else "new" if found == self.new else "between"

    def _check_mark(self) -> None:
        if Marks(self.folder).verdicts(Index.open(self.folder).search("moved", exact=True)).tolist() != [1]:
            raise KwsfstError("the moved recording lost its mark")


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


def main(kills: int) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        outcomes = kill_at_random({"sync": SyncTrial(Path(scratch))}, kills)
    print(dict(outcomes))
    sys.exit(bool(outcomes.keys() - {"old", "between", "new"}))


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 100)
