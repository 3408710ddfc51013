"""The one way from a transcript to lattices, for every reader and recogniser that gives text."""

import logging
import unicodedata
from collections.abc import Sequence
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np

from kwsfst.formats.transcripts.chains import chain_lattice, one_after_another
from kwsfst.formats.transcripts.doubts import doubted, in_loops
from kwsfst.formats.transcripts.overlaps import Run, layers_of, runs_in
from kwsfst.formats.transcripts.prose import printable, tokens_of
from kwsfst.formats.transcripts.timing import timed_turns
from kwsfst.lattice.lattice import Lattice
from kwsfst.lattice.origin import Origin
from kwsfst.lattice.transcribed import with_text
from kwsfst.values.transcript import Transcript, Turn, Written

log = logging.getLogger(__name__)


def lattices_of(transcript: Transcript, path: Path | None = None, **place: Any) -> list[Lattice]:
    """A lattice for each channel, and further ones, named NAME+2 and so on, for speech that overlaps it.

    `place` has fields of `Lattice`. With the `path` of the transcript's file, a warning counts the doubted words.
    """
    name = place.pop("utterance", transcript.name)
    place = {"origin": Origin("transcript", transcript.recogniser, transcript.language), **place}
    channels: dict[str, list[Turn]] = {}
    for turn in timed_turns(transcript.turns):
        channels.setdefault(turn.channel, []).append(turn)
    runs = {channel: _runs(turns, transcript.recogniser) for channel, turns in channels.items()}
    if path and (doubts := [run for own in runs.values() for run in own if run.doubted and run.is_spoken]):
        log.warning(
            "%s: lines that look invented, or that repeat in a loop, are doubted: %d, the first at %.1f s.",
            *(path, len(doubts), min(run.start for run in doubts)),
        )
    lattices = []
    for channel, own in sorted(runs.items()) or [("1", [])]:
        layers = layers_of(own)
        if path:
            _warn_of_overlaps(layers, path)
        where = place if channel == "1" else {"recording": name, **place, "channel": channel}
        utterance = name if channel == "1" else f"{name}-{channel}"
        end = max([run.end for layer in layers for run in layer] + [transcript.duration or 0.0])
        duration = end if transcript.duration or len(layers) > 1 else None
        lattices.append(_lattice(layers[0], {"duration": duration, **where, "utterance": utterance}))
        for number, layer in enumerate(layers[1:], 2):
            over = {"recording": name, **where, "utterance": f"{utterance}+{number}", "within": utterance}
            lattices.append(_lattice(layer, over | {"duration": None}))
    return lattices


def _warn_of_overlaps(layers: Sequence[Sequence[Run]], path: Path) -> None:
    """Nobody talks over themselves for long. More likely, pieces of a recording each count from their own start."""
    runs = [[run for run in layer if run.is_spoken and not run.doubted] for layer in layers]
    unnamed = [run for layer in runs[1:] for run in layer if not run.speaker]
    seconds = sum(run.end - run.start for run in unnamed)
    if seconds > max(20, sum(run.end - run.start for run in runs[0]) / 4):
        log.warning(
            "%s: %.0f s of its speech overlap other speech, from %.1f s on. If its times start again there, "
            "hits will have wrong times. Give each piece a file of its own.",
            *(path, seconds, min(run.start for run in unnamed)),
        )


def _runs(turns: Sequence[Turn], recogniser: str) -> list[Run]:
    tokens = tokens_of(turns)
    looping = in_loops([token for own in tokens for token in own], recogniser).tolist()
    runs: list[Run] = []
    for turn, own, last in zip(turns, tokens, accumulate(map(len, tokens)), strict=True):
        doubts = [True] * len(own) if turn.doubtful else looping[last - len(own) : last]
        if any(doubts):
            own = [doubted(token) if doubt else token for token, doubt in zip(own, doubts, strict=True)]
        runs += runs_in(_name(turn.speaker), own, doubts)
    return runs


def _name(speaker: str) -> str:
    return unicodedata.normalize("NFC", " ".join(printable(speaker).split()))


def _lattice(runs: Sequence[Run], place: dict[str, Any]) -> Lattice:
    """No phrase goes on from one speaker to the next."""
    said: list[Any] = []
    breaks, speaker = [], ""
    for run in filter(lambda run: run.is_spoken, runs):
        if speaker and run.speaker and run.speaker != speaker:
            breaks.append(len(said))
        speaker = run.speaker
        said += [item for token in run.tokens for item in token.said]
    within = place.pop("within", "")
    return with_text(chain_lattice(said, breaks=breaks, **place), _written(runs), within)


def _written(runs: Sequence[Run]) -> Written | None:
    """Spoken words have the times that they get in the lattice, and notes and punctuation lie between them."""
    tokens = [token for run in runs for token in run.tokens]
    spoken = np.array([bool(token.said) for token in tokens], bool)
    if not spoken.any():
        return None
    start, end = np.array([token.start for token in tokens]), np.array([token.end for token in tokens])
    start[spoken], end[spoken] = one_after_another(np.zeros(spoken.sum(), np.int64), start[spoken], end[spoken])
    next_spoken = np.minimum.accumulate(np.where(spoken, start, np.inf)[::-1])[::-1]
    start = np.maximum.accumulate(np.minimum(start, next_spoken))
    end = np.maximum(np.minimum(end, np.append(next_spoken[1:], np.inf)), start)
    first = np.cumsum([0] + [len(run.tokens) for run in runs[:-1]])
    return Written([token.text for token in tokens], start, end, first, [run.speaker for run in runs])
