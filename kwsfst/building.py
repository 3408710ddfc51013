"""Building an index: the recogniser's output, the lexicon and the audio, in one commit."""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from kwsfst.errors import InputError
from kwsfst.formats.source import Part, Source
from kwsfst.index.manifest import write_attachment
from kwsfst.index.snapshot import Snapshot
from kwsfst.index.transaction import writing
from kwsfst.index.writer import BuildReport, Job, add_segments, present_keys, write_segments
from kwsfst.lattice.lattice import Lattice
from kwsfst.lattice.lexicon import Lexicon


def build(
    folder: Path,
    lattices: Source | Iterable[Lattice],
    tiers: Sequence[str] | None,
    lexicon: str | PathLike[str] | Lexicon | None,
    audio: str | PathLike[str] | Mapping[str, str] | None,
    skip_bad: bool,
    replacing: bool,
    jobs: int | None,
    scheduler: Any,
) -> BuildReport:
    source = _as_source(lattices)
    with writing(folder, create=True) as transaction:
        before = Snapshot(folder, transaction.manifest)
        attachments: dict[str, bytes] = {}
        lexicon = lexicon or source.lexicon
        if lexicon is not None:
            from kwsfst.formats.lexicon import read_lexicon

            attachments["lexicon"] = (lexicon if isinstance(lexicon, Lexicon) else read_lexicon(lexicon)).to_bytes()
        if recordings := {**source.audio, **_find_audio(audio)}:
            attachments["audio"] = json.dumps({**before.audio, **recordings}, sort_keys=True).encode()
        job = Job(folder.resolve(), None, {} if replacing else present_keys(before), skip_bad)
        segments, report = write_segments(job, source.parts, jobs, scheduler)
        if not segments and not report.present and (report.skipped or not before.manifest.generation):
            first = f" The first was {report.skipped[0]}" if report.skipped else ""
            raise InputError("there is nothing to index" + (": every lattice was bad." + first if first else "."))
        manifest, repeats = add_segments(folder, before.manifest, segments, replacing)
        report.added, report.present = sum(info.utterances for info in segments) - repeats, report.present + repeats
        changed = {name: data for name, data in attachments.items() if data != before.attachment(name)}
        stored = {name: write_attachment(folder, name, data) for name, data in changed.items()}
        settings = {"recogniser": source.recogniser} if source.recogniser else {}
        manifest = replace(manifest, attachments=manifest.attachments | stored, settings=manifest.settings | settings)
        if manifest != before.manifest:
            transaction.commit(manifest)
    return report


def _as_source(lattices: Source | Iterable[Lattice]) -> Source:
    if isinstance(lattices, Source):
        return lattices
    if isinstance(lattices, str | PathLike):
        raise TypeError("an index is built from lattices: pass kwsfst.read_lattices(path)")
    given = [lattices] if isinstance(lattices, Lattice) else lattices
    return Source([Part("", 0, lambda: given, local=True)])


def _find_audio(audio: str | PathLike[str] | Mapping[str, str] | None) -> Mapping[str, str]:
    if audio is None or isinstance(audio, Mapping):
        return {recording: str(entry) for recording, entry in (audio or {}).items()}
    from kwsfst.acoustic.audio import find_audio

    return find_audio(audio)
