"""What an index holds, from its manifest alone."""

from pathlib import Path
from typing import Any

from kwsfst.index.manifest import Manifest, read_manifest


def summary(folder: Path) -> dict[str, Any]:
    manifest = read_manifest(folder)
    units: dict[str, dict[str, Any]] = {}
    for unit in manifest.units:
        segments = [info for info in manifest.segments if info.unit == unit]
        units[unit] = {
            "utterances": sum(info.live for info in segments),
            "seconds": manifest.seconds(unit),
            "states": sum(info.states for info in segments),
            "arcs": sum(info.arcs for info in segments),
            "derived_tiers": sorted({tier for info in segments for tier in info.tiers} - {unit}),
        }
    return {
        "path": str(folder),
        "format_version": manifest.format_version,
        "generation": manifest.generation,
        "utterances": max((unit["utterances"] for unit in units.values()), default=0),
        "seconds": max((unit["seconds"] for unit in units.values()), default=0.0),
        "units": units,
        "origins": _origins(manifest),
        "segments": len(manifest.segments),
        "removed": sum(len(info.removed) for info in manifest.segments),
        "bytes": sum(file.size for file in manifest.files),
        "lexicon": "lexicon" in manifest.attachments,
        "audio": "audio" in manifest.attachments,
    }


def _origins(manifest: Manifest) -> list[dict[str, Any]]:
    """The speech of each origin, in each unit that it was decoded in."""
    rows: dict[object, dict[str, Any]] = {}
    for info in manifest.segments:
        origin = info.origin
        named = {"kind": origin.kind, "recogniser": origin.recogniser, "language": origin.language, "unit": info.unit}
        row = rows.setdefault((origin, info.unit), named | {"utterances": 0, "seconds": 0.0})
        row["utterances"] += info.live
        row["seconds"] = round(row["seconds"] + info.seconds, 3)
    return sorted(rows.values(), key=lambda row: (row["unit"] != "word", -row["seconds"]))
