"""kwsfst info"""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from kwsfst.cli.display import counted


def _length(seconds: float) -> str:
    return f"{seconds / 3600:,.2f} hours" if seconds >= 3600 else f"{seconds:,.1f} seconds"


def _described(origin: dict[str, Any]) -> str:
    kind = {"ctc": "CTC output", "unknown": "output of an unrecorded kind"}.get(origin["kind"], origin["kind"] + "s")
    units = f"{origin['unit']} " * (origin["unit"] != "word")
    recogniser = f" by {origin['recogniser']}" * bool(origin["recogniser"])
    language = f", language {origin['language']}" * bool(origin["language"])
    return f"{_length(origin['seconds'])} of {units}{kind}{recogniser}{language}"


def command(
    index: Annotated[Path, typer.Argument(help="The index.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Say what an index holds.

    \b
    kwsfst info calls.idx
    """
    from kwsfst.api.index import Index

    info = Index.open(index).info()
    if as_json:
        print(json.dumps(info, indent=2))
        return
    rows = [
        ("index", info["path"]),
        ("speech", f"{_length(info['seconds'])} in {counted(info['utterances'], 'utterance')}"),
    ]
    for unit, held in info["units"].items():
        derived = f"; derived tiers: {', '.join(held['derived_tiers'])}" if held["derived_tiers"] else ""
        rows.append((f"{unit}s", f"{counted(held['utterances'], 'lattice')}, {held['arcs']:,} arcs{derived}"))
    rows += [("origin", _described(origin)) for origin in info["origins"]]
    removed = f", {counted(info['removed'], 'removed utterance')} to compact" if info["removed"] else ""
    rows += [
        ("lexicon", "yes" if info["lexicon"] else "no"),
        ("audio", "yes" if info["audio"] else "no"),
        ("size", f"{info['bytes'] / 1e6:,.1f} MB in {counted(info['segments'], 'segment')}{removed}"),
        ("format", f"version {info['format_version']}, generation {info['generation']}"),
    ]
    for name, value in rows:
        print(f"{name:<9} {value}")
