"""The recognisers that decoded an index's recordings, so that further recordings get the same."""

from collections import Counter

from kwsfst.index.snapshot import Snapshot
from kwsfst.lattice.origin import AND


def recognisers_of(snapshot: Snapshot) -> list[str]:
    """The one that gave most of the words, and then those that gave letters. Output that was read does not count."""
    recordings = set(snapshot.audio.values())
    seconds = {unit: Counter[str]() for unit in ("word", "sausage", "grapheme")}
    for segment in snapshot.segments:
        info = segment.info
        if info.unit in seconds and (name := info.origin.recogniser):
            if name == "pocketsphinx" or segment.origin(int(segment.live.argmax())).source in recordings:
                seconds[info.unit][name] += round(info.seconds) + 1
    words, letters = seconds["word"] or seconds["sausage"], seconds["grapheme"]
    return [name for counts in (words, letters) for names, _ in counts.most_common(1) for name in names.split(AND)]
