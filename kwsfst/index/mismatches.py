"""Warnings about inputs that each read well, but do not belong together."""

import logging
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from kwsfst.index.manifest import Manifest, SegmentInfo
from kwsfst.index.segment import key_of
from kwsfst.index.snapshot import Snapshot
from kwsfst.index.writer import SUBWORD_UNITS
from kwsfst.lattice.lexicon import Lexicon
from kwsfst.lattice.units import HAN
from kwsfst.lattice.vocabulary import WORD

log = logging.getLogger(__name__)

_WORDS_SAMPLED = 200
# Even a small lexicon of the right language has this share of a vocabulary.
_LEAST_COVERED = 0.05


def warn_of_repeats(folder: Path, segments: Sequence[SegmentInfo]) -> None:
    """Two inputs may give one name to different speech, and the second is then lost."""
    new = Snapshot(folder, Manifest(segments=list(segments)))
    for unit in new.units:
        rows = new.rows(unit)
        again = np.delete(rows, np.unique(new.column("key")[rows], return_index=True)[1])
        if len(again):
            others = f" and {len(again) - 1:,} more come" if len(again) > 1 else " comes"
            files = list(dict.fromkeys(filter(None, (new.origin(row).source for row in again.tolist()))))
            later = f" The later ones are in {', '.join(files)}." if files else ""
            log.warning(
                "utterance %s%s twice in these inputs, and only the first is kept.%s If they differ, join the files, "
                "rename the utterances, or give each system an index of its own.",
                *(new.utterances[int(again[0])].name, others, later),
            )
            return


def warn_of_lone_subwords(snapshot: Snapshot, units: Collection[str]) -> None:
    """A separate decode helps only the utterances whose names it shares."""
    if "word" not in snapshot.units:
        return
    for unit in set(SUBWORD_UNITS).intersection(units, snapshot.units):
        rows = snapshot.rows(unit)
        if (snapshot.twins("word")[rows] < 0).all():
            ours, theirs = (snapshot.utterances[int(each[0])].name for each in (rows, snapshot.rows("word")))
            log.warning(
                "the %ss share no utterance with the words: they have names such as %r, not %r. "
                "If they are the same speech, index both with the same --segments.",
                *(unit, ours, theirs),
            )


def warn_of_unused_audio(snapshot: Snapshot, recordings: Collection[str]) -> None:
    held = snapshot.column("recording_key")[snapshot.live]
    if len(held) and not np.isin([key_of(name) for name in recordings], held).any():
        log.warning(
            "none of the audio is of an indexed recording: it has names such as %r, not %r. "
            "Rename the files, or pass a wav.scp or --segments.",
            *(min(recordings), snapshot.utterances[int(snapshot.live.argmax())].recording),
        )


def warn_of_unspoken_words(folder: Path, segment: SegmentInfo, lexicon: Lexicon | None) -> None:
    """Phones need a lexicon of the recogniser's own language, except for Han characters."""
    vocabulary = Snapshot(folder, Manifest(segments=[segment])).vocabulary()
    labels = np.flatnonzero((vocabulary.kinds() == WORD) & vocabulary.defined)
    words = [vocabulary[label] for label in labels[:: len(labels) // _WORDS_SAMPLED + 1].tolist()]
    covered = sum(bool(HAN.search(word)) or bool(lexicon and lexicon.find(word) is not None) for word in words)
    if covered < _LEAST_COVERED * len(words) and lexicon is None:
        log.warning("with no lexicon, the words cannot be spelled in phones. Pass --lexicon, or use the tier grapheme.")
    elif covered < _LEAST_COVERED * len(words) and lexicon:
        log.warning(
            "the lexicon has hardly any of the recogniser's words: it has %r, not %r. Check --lexicon.",
            *(lexicon.words[len(lexicon) // 2], next(word for word in words if lexicon.find(word) is None)),
        )
