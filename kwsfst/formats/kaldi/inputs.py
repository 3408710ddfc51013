"""Kaldi's lattices as a source to index."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

from kwsfst.errors import InputError
from kwsfst.formats.kaldi.binary_fst import MAGIC, Columns, read_binary_fst
from kwsfst.formats.kaldi.stream import Stream
from kwsfst.formats.source import Part, ReadOptions, Source
from kwsfst.formats.symbols import read_symbols
from kwsfst.formats.text import open_binary
from kwsfst.lattice.lattice import Lattice


def parts(spec: str, options: ReadOptions) -> Source | None:
    """The lattices that `spec` names, or None if they are not Kaldi's."""
    path = Path(spec)
    if not path.is_file():
        return None
    with open_binary(path) as file:
        if not Stream(file, 8192).peek(4096).partition(b" ")[2].startswith(MAGIC):
            return None
    if options.words is None:
        raise InputError("these lattices hold word ids. Pass their graph's words.txt with --words.", spec)
    return Source([Part(spec, path.stat().st_size, partial(_read, spec, options.words, options))])


def _read(spec: str, words: Path, options: ReadOptions) -> Iterator[Lattice | InputError]:
    vocabulary, columns, key = read_symbols(words, options.encoding), Columns(False), None
    with open_binary(spec) as file:
        stream = Stream(file)
        try:
            while key := stream.token().decode(errors="replace"):
                stream.take(1)
                frames = read_binary_fst(stream, columns)
                try:
                    yield frames.timed(
                        key,
                        vocabulary,
                        options.frame_shift or 0.01,
                        acoustic_scale=0.1 if options.acoustic_scale is None else options.acoustic_scale,
                        lm_scale=1.0 if options.lm_scale is None else options.lm_scale,
                        word_penalty=options.word_penalty or 0.0,
                        unit=options.unit,
                    )
                except InputError as error:
                    yield error.at(spec, key)
        except InputError as error:
            yield error.at(spec, key)
