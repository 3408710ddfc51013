"""How a folder differs from what an index holds of it."""

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cache
from itertools import chain, count
from os.path import basename
from pathlib import Path

from kwsfst.audio.copies import same_sound
from kwsfst.errors import InputError
from kwsfst.formats.fields import info_files
from kwsfst.formats.source import ReadOptions
from kwsfst.ingest.finder import role_of
from kwsfst.ingest.naming import Input, Role, inputs_of
from kwsfst.library.folder import digest, is_within, unsettled
from kwsfst.library.ledger import Entry
from kwsfst.library.step import Step


@dataclass
class Changes:
    """`moves` are by the old path. `relinks` are unchanged, but for the audio or the description beside them.

    `seen` has the new entries of the files that need no reading, and `gone` the files to forget, with their speech.
    """

    reads: list[Input] = field(default_factory=list)
    moves: dict[str, Input] = field(default_factory=dict)
    relinks: list[Input] = field(default_factory=list)
    gone: list[str] = field(default_factory=list)
    seen: dict[str, Entry] = field(default_factory=dict)
    waiting: set[str] = field(default_factory=set)


def compare(step: Step, options: ReadOptions, again: bool) -> Changes:
    """With `again`, every file is to be read."""
    return _Comparison(step).changes(options, again)


class _Comparison:
    def __init__(self, step: Step) -> None:
        self.step, self.found, self.snapshot, self.held = step, step.found, step.snapshot, step.held
        self.known = step.ledger.files
        self.changed = set(step.ledger.changed(self.found))
        self.result = Changes(waiting=unsettled(self.found, self.changed))
        self.digest = cache(digest)

    def changes(self, options: ReadOptions, again: bool) -> Changes:
        result, roles = self.result, self._roles(options)
        inputs = self._inputs(roles)
        self._refuse_if_emptied(inputs)
        ready = [each for each in inputs if str(each.path) not in result.waiting]
        kept = [each for each in ready if not again and self._keep(each)]
        others = sorted(set(ready) - set(kept), key=lambda each: (each.role == "media", each.path))
        if not again:
            self._find_moves([each for each in others if str(each.audio) not in self.held])
        moved = set(result.moves.values())
        result.reads = [each for each in others if each not in moved]
        self._sort_the_rest(roles, inputs)
        self._give_names(kept)
        touched = self.changed.difference(result.waiting).union(result.gone, result.moves)
        result.relinks = [
            each._replace(name=self._entry(str(each.path)).name) for each in kept if self._is_linked(each, touched)
        ]
        return result

    def _entry(self, path: str) -> Entry:
        return self.result.seen.get(path) or self.known[path]

    def _roles(self, options: ReadOptions) -> dict[str, Role]:
        """Only new and changed files are opened."""
        roles: dict[str, Role] = {}
        for path in self.found.files:
            entry = self.known.get(path)
            if path in self.found.decodes:
                roles[path] = "kaldi"
            elif path in self.changed and path not in self.result.waiting:
                role = role_of(Path(path), options)
                # A transcript that was spoilt is reported, and its speech is kept.
                roles[path] = entry.role if role in ("other", "broken") and entry and entry.lattices else role
            elif entry:
                roles[path] = entry.role
        return roles

    def _inputs(self, roles: Mapping[str, Role]) -> list[Input]:
        inputs = inputs_of(Path(self.found.top), {Path(path): role for path, role in sorted(roles.items())})
        inputs = [each._replace(copy_of=None) for each in inputs if not self._is_copy(each)]
        # Media is not decoded while its transcript may be on the way.
        coming = {_without_suffixes(path) for path in self.result.waiting}
        self.result.waiting |= {
            path
            for each in inputs
            if coming and (path := str(each.path)) not in self.known and _without_suffixes(path) in coming
        }
        return inputs

    def _is_copy(self, each: Input) -> bool:
        """Whether another file beside it holds the same recording. Two sounds are compared only when one changes."""
        if each.copy_of is None or each.role != "media":
            return each.copy_of is not None
        if self.changed.isdisjoint([str(each.path), str(each.copy_of)]):
            return not self.known[str(each.path)].name
        return same_sound(each.path, each.copy_of)

    def _refuse_if_emptied(self, inputs: list[Input]) -> None:
        top = self.found.top
        if top in self.found.unreadable:
            raise InputError(f"{self.found.unreadable[top]} Nothing was dropped.", top)
        if not inputs and not self.result.waiting and (had := sum(map(self.found.lacks, self.held))):
            raise InputError(
                f"the folder has no recordings now, but the index holds {had:,} of its files. Is its disk mounted? "
                "Nothing was dropped. If they are gone for good, use: kwsfst remove",
                top,
            )

    def _keep(self, each: Input) -> bool:
        """Whether the index holds the file as it is."""
        path = str(each.path)
        entry, stamp = self.known.get(path), self.found.files[path]
        if str(each.audio) in self.held:
            return False
        if entry is None or not entry.name:
            return self._adopt(each)
        if path not in self.changed:
            return not (entry.error and not entry.lattices)
        if entry.error or not entry.digest or stamp.size != entry.stamp.size or self.digest(path) != entry.digest:
            return False
        self.result.seen[path] = entry._replace(stamp=stamp)
        return True

    def _adopt(self, each: Input) -> bool:
        """Media that was indexed without a sync is not decoded again, unless it is newer than its lattices."""
        path = str(each.path)
        if each.role != "media" or (rows := self.held.get(path)) is None:
            return False
        stamp, segment = self.found.files[path], self.snapshot.utterances.locate(int(rows[0]))[0]
        if stamp.modified > os.stat(segment.container.path).st_mtime_ns:
            return False
        self.result.seen[path] = Entry(stamp, each.role, self._held_name(path), self.digest(path), len(rows))
        return True

    def _held_name(self, path: str) -> str:
        return self.snapshot.utterances[int(self.held[path][0])].recording

    def _find_moves(self, inputs: list[Input]) -> None:
        """A file has moved if its contents have left one path, and are new at another."""
        arrived = {str(each.path): each for each in inputs}
        sizes = {self.found.files[path].size for path in arrived}
        left = [
            path for path, entry in self.known.items() if entry.stamp.size in sizes and self._has_left(path, arrived)
        ]
        moves, sizes = self.result.moves, {self.known[path].stamp.size for path in left}
        unmatched = [path for path in arrived if self.found.files[path].size in sizes]
        # A file that was only renamed keeps all of its stamp but the last time, and need not be read.
        # Of several copies, the one with the same name is the likeliest.
        ways: list[tuple[Callable[[str], object], Callable[[str], object]]] = [
            (lambda old: self.known[old].stamp[:3], lambda new: self.found.files[new][:3]),
            (lambda old: (self.known[old].digest, basename(old)), lambda new: (self.digest(new), basename(new))),
            (lambda old: self.known[old].digest, self.digest),
        ]
        for of_old, of_new in ways:
            by_mark = {of_old(old): old for old in left if old not in moves}
            pairs = {new: old for new in unmatched if by_mark and (old := by_mark.pop(of_new(new), new)) != new}
            moves |= {old: arrived[new] for new, old in pairs.items()}
            unmatched = [new for new in unmatched if new not in pairs]
        # A transcript that was corrected beside its backup has not moved, and keeps its marks.
        while edited := (moves.keys() & arrived.keys()) - {str(each.path) for each in moves.values()}:
            if not (transcripts := [old for old in edited if moves[old].role != "media"]):
                break
            for old in transcripts:
                del moves[old]

    def _has_left(self, path: str, arrived: Mapping[str, Input]) -> bool:
        if not (self.known[path].digest and path in self.held):
            return False
        if path in self.found.files:
            return path in arrived and self.digest(path) != self.known[path].digest
        return not os.path.exists(path)

    def _sort_the_rest(self, roles: Mapping[str, Role], inputs: list[Input]) -> None:
        """The files that are not inputs are only noted, and any speech that they gave goes."""
        result, paths = self.result, {str(each.path) for each in inputs}
        # Decoded speech goes only in the commit that brings its transcript.
        superseded = {str(each.audio) for each in inputs if str(each.audio) in self.held}
        for path in roles.keys() - paths - result.waiting - superseded:
            result.seen[path] = Entry(self.found.files[path], roles[path])
            if path in self.held and roles[path] != "other":
                result.gone.append(path)
        vanished = (path for path in self.known.keys() | self.held.keys() if self.found.lacks(path))
        # A hidden file is not scanned, but may have been indexed by name.
        result.gone += [path for path in vanished if path in self.known or not os.path.exists(path)]
        overwritten = [path for each in result.moves.values() if (path := str(each.path)) in self.held]
        result.gone = sorted({*result.gone, *overwritten} - result.moves.keys())

    def _give_names(self, kept: list[Input]) -> None:
        """A file keeps its name. A new one gets the usual name if that is free, and otherwise more of its path."""
        result = self.result
        if not (result.reads or result.moves):
            return
        leaving = {*result.gone, *result.moves}
        taken = self.step.recordings(self.step.rows_of(path for path in self.held if path and path not in leaving))
        # Files of one name in one folder are one recording.
        given = {(each.path.parent, each.name): self._entry(str(each.path)).name for each in kept}
        for each in result.reads:
            if paths := [
                path for path in map(str, (each.path, each.audio)) if path in self.held and path not in leaving
            ]:
                given[each.path.parent, each.name] = self._own_name(each, paths[0])

        def named(each: Input) -> Input:
            if (place := (each.path.parent, each.name)) not in given:
                given[place] = next(name for name in _names_for(each, self.found.top) if name not in taken)
                taken.add(given[place])
            return each._replace(name=given[place])

        result.moves = {old: named(each) for old, each in result.moves.items()}
        result.reads = [named(each) for each in result.reads]

    def _own_name(self, each: Input, path: str) -> str:
        if path in self.known and self.known[path].name:
            return self.known[path].name
        # Indexed without a sync. A file that names its own recordings takes no notice of this.
        name = self._held_name(path)
        return name if each.path.name.startswith(name.rpartition("/")[2]) else each.name

    def _is_linked(self, each: Input, touched: set[str]) -> bool:
        """Whether the audio or the description beside the file has come, changed or gone."""
        path = str(each.path)
        audio = self.snapshot.audio.get(self._entry(path).name, path)
        if each.audio and str(each.audio) != audio:
            return True
        beside = chain([audio], info_files(path), info_files(audio) if audio != path else ())
        return path not in self.known or any(file in touched and is_within(file, self.found.top) for file in beside)


def _without_suffixes(path: str) -> tuple[str, str]:
    folder, name = os.path.split(path)
    return folder, name.partition(".")[0]


def _names_for(each: Input, top: str) -> Iterable[str]:
    own = each.name.rpartition("/")[2]
    folders = each.path.parent.relative_to(os.path.dirname(top)).parts
    longer = ["/".join([*folders[first:], own]) for first in (1, 0)]
    return chain([each.name, *longer], (f"{longer[-1]} ({number})" for number in count(2)))
