"""One index's speech, hidden once among copies of another's; and the time of a term's best ten hits there.

    python -P tools/haystack.py hide NEEDLE FILLER HOURS ARCHIVE
    python -P tools/haystack.py time ARCHIVE TERMS

It uses only what every release has, so that another release's interpreter can run it. The copies are hard links.
They take no disk and share the page cache, so times are those of an archive that fits in memory.
"""

import os
import shutil
import statistics
import sys
import time
from dataclasses import replace
from pathlib import Path

from kwsfst import Index
from kwsfst.index.manifest import StoredFile, new_name, read_manifest
from kwsfst.index.transaction import writing


def hide(needle: Path, filler: Path, hours: float, archive: Path) -> None:
    def linked(stored: StoredFile) -> StoredFile:
        name = new_name(stored.name.partition("-")[0], stored.name.rpartition(".")[2])
        os.link(filler / stored.name, archive / name)
        return replace(stored, name=name)

    shutil.copytree(needle, archive)
    other = read_manifest(filler)
    with writing(archive) as transaction:
        own = transaction.manifest
        copies = round((3600 * hours - own.seconds("word")) / other.seconds("word"))
        added = [
            replace(info, file=linked(info.file), recordings=linked(info.recordings))
            for info in other.segments * copies
        ]
        half = len(added) // 2
        transaction.commit(replace(own, segments=added[:half] + own.segments + added[half:]))


def best_ten(archive: Path, terms: list[str]) -> float:
    """The median CPU seconds. Each term is asked once, so the checks of the blocks that it reads are counted."""
    index, seconds = Index.open(archive), []
    index.search(["zanzibarian", "the zanzibarian"], limit=10)
    for term in terms:
        began = time.process_time()
        index.search(term, limit=10)
        seconds.append(time.process_time() - began)
    return statistics.median(seconds)


if __name__ == "__main__":
    match sys.argv[1:]:
        case "hide", needle, filler, hours, archive:
            hide(Path(needle), Path(filler), float(hours), Path(archive))
        case "time", archive, terms:
            print(best_ten(Path(archive), Path(terms).read_text().splitlines()))
        case _:
            sys.exit(__doc__)
