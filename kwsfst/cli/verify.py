"""kwsfst verify"""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from kwsfst.cli.display import show
from kwsfst.errors import DamagedIndexError

if TYPE_CHECKING:
    from kwsfst.index.verify import Damage

_RESTORE = {
    "audio": "run kwsfst index again with --audio",
    "fields": "run kwsfst fields again, and index with --replace for the titles that were found beside the files",
    "files": "run kwsfst index again with --sync",
    "lexicon": "run kwsfst index again with --lexicon, and then kwsfst compact",
    "morphs": "run kwsfst index again with morph in --tiers, and then kwsfst compact",
}


def command(
    index: Annotated[Path, typer.Argument(help="The index.")],
    repair: Annotated[
        bool, typer.Option("--repair", help="Keep what can be read, drop the rest, and say what to index again.")
    ] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    jobs: Annotated[int | None, typer.Option("--jobs", "-j", min=1, help="Cores to use.")] = None,
) -> None:
    """Check every file of an index, and name the recordings that any damage affects.

    \b
    kwsfst verify calls.idx
    kwsfst verify calls.idx --repair
    """
    if repair:
        _repair(index, as_json, jobs)
        return
    from kwsfst.index.verify import verify

    damage = verify(index, jobs)
    _print(damage, as_json)
    if damage:
        count = "1 file is" if len(damage) == 1 else f"{len(damage):,} files are"
        raise DamagedIndexError(
            f"{index}: {count} damaged or missing. Restore from a copy, or run: kwsfst verify --repair {index}"
        )
    if not as_json:
        show(f"{index}: ok, every file is whole.")


def _repair(index: Path, as_json: bool, jobs: int | None) -> None:
    from kwsfst.index.upkeep.repair import repair

    damage, recordings, attachments = repair(index, jobs)
    _print(damage, as_json, index_again=recordings, dropped=attachments)
    if as_json:
        return
    show(f"{index}: {'repaired' if damage else 'ok, every file is whole'}.")
    if recordings:
        show(f"Index these recordings again ({len(recordings):,}): {' '.join(recordings)}")
    for name in attachments:
        show(f"The {name} data was dropped. To restore it, {_RESTORE.get(name, 'run kwsfst index again')}.")


def _print(damage: "list[Damage]", as_json: bool, **more: list[str]) -> None:
    if as_json:
        print(json.dumps({"damage": [found._asdict() for found in damage], **more}, default=str, indent=2))
    else:
        for found in damage:
            show(found)
