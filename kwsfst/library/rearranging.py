"""A sync's first step, which reads nothing: it drops what has gone, and follows what has moved."""

from collections.abc import Collection

from kwsfst.index.fields import StoredFields, found_fields
from kwsfst.index.manifest import Manifest
from kwsfst.index.snapshot import Snapshot
from kwsfst.index.upkeep.move import Move, moved_segments
from kwsfst.index.upkeep.remove import forgetting
from kwsfst.index.upkeep.rewriting import audio_bytes
from kwsfst.index.writer import add_segments, attached
from kwsfst.ingest.naming import Input
from kwsfst.library.changes import Changes
from kwsfst.library.marks import marks_following
from kwsfst.library.step import Step


def rearrange(step: Step, changes: Changes) -> None:
    before, known, leaving = step.snapshot, step.ledger.files, [*changes.gone, *changes.moves]
    moves = [Move(step.held[old], str(each.path), known[old].name, each.name) for old, each in changes.moves.items()]
    moving = step.recordings(step.rows_of(changes.moves))
    renamed = {move.old_name: move.new_name for move in moves if move.old_name in moving}
    # A user's fields wait for a recording that another file is about to give.
    read_again = {each.name: each.name for each in changes.reads}

    manifest = step.without(step.rows_of(leaving))
    if moves:
        manifest, _ = add_segments(before.path, manifest, moved_segments(before, moves), replacing=False)
    manifest = forgetting(before, manifest, step.recordings(step.rows_of(leaving)), leaving, read_again | renamed)
    if leaving or changes.relinks:
        after = Snapshot(before.path, manifest, before)
        manifest = _linked(after, [*changes.moves.values(), *changes.relinks], set(leaving))
    _note(step, changes)
    with marks_following(before.path, renamed):
        step.commit(manifest)

    step.report.moved = step.relative(move.source for move in moves)
    step.report.dropped = step.relative(path for path in changes.gone if path in step.held)
    step.report.waiting = step.relative(sorted(changes.waiting))


def _linked(snapshot: Snapshot, inputs: list[Input], gone: Collection[str]) -> Manifest:
    """The snapshot's manifest, with the audio and the descriptions that now lie beside these inputs."""
    stored = StoredFields.of(snapshot)
    audio = {name: path for name, path in snapshot.audio.items() if path not in gone}
    for each in inputs:
        if each.audio or each.role == "media":
            audio[each.name] = str(each.audio or each.path)
        stored.found[each.name] = found_fields(str(each.path), audio.get(each.name))
    return attached(snapshot, snapshot.manifest, {"audio": audio_bytes(audio), "fields": stored.to_bytes()})


def _note(step: Step, changes: Changes) -> None:
    ledger, found = step.ledger, step.found
    moved = {
        str(each.path): ledger.files[old]._replace(stamp=found.files[str(each.path)], name=each.name)
        for old, each in changes.moves.items()
    }
    # Audio whose transcript has gone counts as new until it has been decoded, in case this run is killed.
    unread = [path for each in changes.reads if (path := str(each.path)) not in step.held and not ledger.error_of(path)]
    for path in [*changes.gone, *changes.moves, *unread]:
        ledger.files.pop(path, None)
    ledger.files |= changes.seen | moved
    ledger.folders, ledger.disks = sorted({*ledger.folders, found.top}), sorted(found.disks.union(ledger.disks))
