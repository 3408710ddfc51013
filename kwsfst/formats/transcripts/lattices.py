"""The one way from a transcript to lattices, for every reader and recogniser that gives text."""

import logging
import unicodedata
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from kwsfst.formats.transcripts.chains import chain_lattice, one_after_another
from kwsfst.formats.transcripts.doubts import doubted, in_loops
from kwsfst.formats.transcripts.overlaps import Run, layers_of, runs_in
from kwsfst.formats.transcripts.prose import Tokens, printable, tokens_of
from kwsfst.formats.transcripts.timing import timed_turns
from kwsfst.lattice.batch import firsts
from kwsfst.lattice.lattice import Lattice
from kwsfst.lattice.origin import Origin
from kwsfst.lattice.transcribed import with_text
from kwsfst.runtime.arrays import Array, ranges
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
    speech = {channel: _runs(turns, transcript.recogniser) for channel, turns in (channels or {"1": []}).items()}
    if path and (doubts := [run for _, own in speech.values() for run in own if run.doubted and run.is_spoken]):
        log.warning(
            "%s: lines that look invented, or that repeat in a loop, are doubted: %d, the first at %.1f s.",
            *(path, len(doubts), min(run.start for run in doubts)),
        )
    lattices = []
    for channel in sorted(speech):
        tokens, own = speech[channel]
        layers = layers_of(own)
        if path:
            _warn_of_overlaps(layers, path)
        where = place if channel == "1" else {"recording": name, **place, "channel": channel}
        utterance = name if channel == "1" else f"{name}-{channel}"
        end = max([run.end for layer in layers for run in layer] + [transcript.duration or 0.0])
        duration = end if transcript.duration or len(layers) > 1 else None
        lattices.append(_lattice(tokens, layers[0], {"duration": duration, **where, "utterance": utterance}))
        for number, layer in enumerate(layers[1:], 2):
            over = {"recording": name, **where, "utterance": f"{utterance}+{number}", "within": utterance}
            lattices.append(_lattice(tokens, layer, over | {"duration": None}))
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


def _runs(turns: Sequence[Turn], recogniser: str) -> tuple[Tokens, list[Run]]:
    tokens = tokens_of(turns)
    is_invented = np.repeat(np.array([turn.doubtful for turn in turns], bool), np.diff(tokens.first))
    doubts = in_loops(tokens, recogniser) | is_invented
    return doubted(tokens, doubts), runs_in(tokens, [_name(turn.speaker) for turn in turns], doubts)


@lru_cache(maxsize=256)
def _name(speaker: str) -> str:
    return unicodedata.normalize("NFC", " ".join(printable(speaker).split()))


def _lattice(tokens: Tokens, runs: Sequence[Run], place: dict[str, Any]) -> Lattice:
    """No phrase goes on from one speaker to the next."""
    begin, end = np.array([(own.start, own.stop) for run in runs for own in run.tokens], int).reshape(-1, 2).T
    first_said, last_said = tokens.first_said[begin], tokens.first_said[end]
    first = firsts([run.tokens for run in runs])[:-1]
    first_token, first_word = (np.append(0, np.cumsum(sizes))[first] for sizes in (end - begin, last_said - first_said))
    spoken = [(run.speaker, word) for run, word in zip(runs, first_word.tolist(), strict=True) if run.is_spoken]
    breaks = [word for (before, _), (speaker, word) in pairwise(spoken) if before and speaker and speaker != before]
    within, said = place.pop("within", ""), tokens.said.take(ranges(first_said, last_said)[1])
    written = _written(tokens, ranges(begin, end)[1], first_token, [run.speaker for run in runs])
    return with_text(chain_lattice(said, breaks=breaks, **place), written, within)


def _written(tokens: Tokens, rows: Array, first: Array, speakers: list[str]) -> Written | None:
    """Spoken words have the times that they get in the lattice, and notes and punctuation lie between them."""
    spoken, start, end = tokens.is_spoken[rows], tokens.start[rows], tokens.end[rows]
    if not spoken.any():
        return None
    start[spoken], end[spoken] = one_after_another(np.zeros(spoken.sum(), np.int64), start[spoken], end[spoken])
    next_spoken = np.minimum.accumulate(np.where(spoken, start, np.inf)[::-1])[::-1]
    start = np.maximum.accumulate(np.minimum(start, next_spoken))
    end = np.maximum(np.minimum(end, np.append(next_spoken[1:], np.inf)), start)
    return Written(tokens.text[rows].tolist(), start, end, first, speakers)
