"""lattice-to-kws-index."""

import logging
from collections.abc import Iterator, Mapping
from itertools import chain
from pathlib import Path
from tempfile import TemporaryDirectory

from kwsfst.api.index import Index
from kwsfst.errors import InputError
from kwsfst.formats.kaldi import tables
from kwsfst.formats.kaldi.lattices import FRAME_SHIFT, LatticeReader, check
from kwsfst.lattice.lattice import Lattice
from kwsfst.lattice.vocabulary import EPSILON, Vocabulary
from kwsfst.recipe.packed_index import Shard, write_index

log = logging.getLogger(__name__)

LARGEST_WORD_ID = (1 << 23) - 1


def lattice_to_kws_index(
    utterance_ids: str, lattices: str, index: str, max_silence_frames: int = 50, frame_subsampling_factor: int = 1
) -> int:
    """Index lattices that are aligned and scaled already, and say how many. The arguments are specifiers."""
    sound = _lattices(lattices, dict(tables.read_table(utterance_ids, tables.read_integer)))
    with TemporaryDirectory(prefix="kwsfst-") as scratch:
        shards, count = [], 0
        if first := next(sound, None):
            shards = [Shard(Path(scratch, "index"), int(0.5 + max_silence_frames / frame_subsampling_factor))]
            count = Index.build(shards[0].folder, chain([first], sound), tiers=["word"], jobs=1).report.added
        write_index(index, shards)
    log.info("Done %d lattices.", count)
    return count


def _lattices(rspecifier: str, utterance_ids: Mapping[str, int]) -> Iterator[Lattice]:
    """As in Kaldi, a lattice that cannot be indexed gets a warning, and a damaged archive is an error."""
    vocabulary = _numerals(1 << 10)
    for key, entry in tables.read_table(rspecifier, LatticeReader(None)):
        lattice = entry.lattice if entry.lattice.compact else entry.lattice.joined()
        if entry.vocabulary:
            raise InputError("the lattices must hold word ids, not words.", rspecifier, key)
        try:
            if key not in utterance_ids:
                raise InputError("it has no id in the table of utterances.")
            check(lattice)
            largest = int(lattice.label.max())
            if largest > LARGEST_WORD_ID or lattice.label.min() < 0:
                raise InputError(f"a word id lies outside 0 to {LARGEST_WORD_ID}.")
            if largest >= len(vocabulary):
                vocabulary = _numerals(1 << largest.bit_length())
            timed = lattice.timed(key, vocabulary, FRAME_SHIFT, recording=str(utterance_ids[key]))
        except InputError as error:
            log.warning("skipped %s", error.at(None, key))
        else:
            yield timed


def _numerals(count: int) -> Vocabulary:
    return Vocabulary([EPSILON, *map(str, range(1, count))], cased=())
