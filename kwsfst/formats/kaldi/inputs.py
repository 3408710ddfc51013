"""Kaldi's archives, script files, specifiers and decode folders, as a source to index."""

import logging
import os
import re
import weakref
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import islice
from pathlib import Path

from kwsfst.errors import InputError
from kwsfst.formats import text
from kwsfst.formats.kaldi import decode_folder, lattices, sausages, specifiers, tables
from kwsfst.formats.kaldi.binary_fst import MAGIC
from kwsfst.formats.kaldi.lattices import Entry, Setup
from kwsfst.formats.kaldi.specifiers import Specifier
from kwsfst.formats.source import Part, ReadOptions, Source
from kwsfst.lattice.lattice import Lattice

log = logging.getLogger(__name__)

_HEAD = 1 << 16
_ENTRIES_IN_A_PART = 200
_LATTICES_LOOKED_AT = 5
_ARK, _SCP = frozenset({"ark"}), frozenset({"scp"})
_BINARY_START = re.compile(rb"\s*[^\s\0]+ " + re.escape(MAGIC) + rb".{14}(compact)?lattice", re.DOTALL)
_WEIGHTED_LINE = re.compile(r"\d+(\s+\d+(\s+\S+){1,2})?\s+[-+.\w]+,[-+.\w]+(,[\d_]*)?")
_SCRIPT_START = re.compile(r"\s*\S+[ \t]+\S[^\n]*:\d+[ \t]*(\n|$)")
_APPROXIMATE = (
    "%s: word times are approximate, since these lattices are not word-aligned and there is no %s. For true times, "
    "pass --kaldi-model with --word-boundary or --align-lexicon."
)
# What each run, known by its options, has been told: a decode's many archives would each say the same.
_said: dict[int, set[object]] = {}


def parts(spec: str, options: ReadOptions) -> Source | None:
    """The lattices that `spec` names, or None if they are not Kaldi's."""
    if os.path.isdir(spec):
        found = decode_folder.archives(Path(spec))
        return _decode(Path(spec), found, options) if found else None
    specifier = _sniff(spec) if os.path.isfile(spec) else Specifier.parse("ark:-" if spec == "-" else spec)
    if specifier is None:
        return None
    specifiers.check_allowed(specifier.place, options.allow_commands)
    path = Path(specifier.place)
    if "ark" in specifier.flags and decode_folder.is_archive(path) and path.is_file():
        return _decode(path.parent, [path], options, options.words is None, specifier.flags)
    setup = decode_folder.find_setup(options)
    if "scp" in specifier.flags:
        return Source(_script_parts(specifier, setup, options))
    return Source([_archive_part(specifier, setup, options)])


def _head(place: str) -> bytes:
    """The first bytes at a place. Damage is for the reader to report."""
    start = b""
    try:
        with specifiers.reading(place) as file:
            while len(start) < _HEAD and (more := file.read(4096)):
                start += more
    except InputError:
        pass
    return start


def _is_text_archive(start: bytes) -> bool:
    """A key on a line of its own, then arcs, some with a pair of costs."""
    key, *lines = [line[:200].strip() for line in text.glimpse(start).lstrip().split("\n")]
    return "," not in key and len(key.split()) < 4 and any(map(_WEIGHTED_LINE.fullmatch, lines))


def _sniff(name: str) -> Specifier | None:
    start = _head(name)
    if _BINARY_START.match(start) or _is_text_archive(start) or sausages.is_sausage(start):
        return Specifier(_ARK, name)
    if found := _SCRIPT_START.match(text.glimpse(start[:4096])):
        value = _head(specifiers.script_entries(found[0], name)[0][1])
        if _BINARY_START.match(b"key " + value) or _is_text_archive(b"key " + value) or (not value and "lat" in name):
            return Specifier(_SCP, name)
    return None


def _is_news(options: ReadOptions, topic: object) -> bool:
    if id(options) not in _said:
        weakref.finalize(options, _said.pop, id(options), None)
    said = _said.setdefault(id(options), set())
    news = topic not in said
    said.add(topic)
    return news


def _decode(
    folder: Path,
    archives: Sequence[Path],
    options: ReadOptions,
    with_lexicon: bool = True,
    flags: frozenset[str] = _ARK,
) -> Source:
    setup = decode_folder.find_setup(options, folder)
    lexicon = options.lexicon or (decode_folder.find_lexicon(folder, setup.words) if with_lexicon else None)
    files = [setup.words, lexicon]
    if setup.aligner(options.encoding):
        files += [setup.model, setup.word_boundary or setup.align_lexicon]
    found = [decode_folder.shown(file) for file in files if file and file not in vars(options).values()]
    if found and _is_news(options, (folder, setup)):
        scale = lattices.ACOUSTIC_SCALE if options.acoustic_scale is None else options.acoustic_scale
        named = archives[0].name + (f" to {archives[-1].name}" if len(archives) > 1 else "")
        settings = f"{setup.frame_shift * 1000:g} ms frames, acoustic scale {scale:g}"
        log.info("%s: a Kaldi decode (%s). Found:\n  %s", folder, settings, "\n  ".join([named, *found]))
    if options.acoustic_scale is None and decode_folder.lacks_chain_scale(folder) and _is_news(options, folder):
        log.warning("%s: it was decoded at --acwt 1.0 with no --post-decode-acwt. Pass --acoustic-scale 1.0.", folder)
    return Source([_archive_part(Specifier(flags, str(path)), setup, options) for path in archives], lexicon)


def _archive_part(specifier: Specifier, setup: Setup, options: ReadOptions) -> Part:
    place = specifier.place
    file = specifiers.split_offset(place)[0]
    work = 1.0 if setup.aligner(options.encoding) is None else 3.0
    if not os.path.isfile(file):
        if place != "-" and not specifiers.is_command(place) and not os.path.exists(file):
            raise text.missing(file)
        name = "standard input" if place == "-" else place
        return Part(name, 0, partial(_read_stream, name, specifier, setup, options), local=True)
    start = _head(place)
    if sausages.is_sausage(start):
        read = partial(sausages.read_sausages, Path(file), sausages.find_times(Path(file)), setup, options)
        return Part(place, os.path.getsize(file), read, work=10.0)
    if setup.words is None and _BINARY_START.match(start):
        raise InputError(lattices.NEEDS_WORDS, place)
    _look_at(place, _entries(specifier, setup, options), setup, options)
    return Part(place, os.path.getsize(file), partial(_read_archive, specifier, setup, options), work=work)


def _script_parts(specifier: Specifier, setup: Setup, options: ReadOptions) -> list[Part]:
    name = specifier.place
    with specifiers.reading(name, options.allow_commands) as file:
        script = specifiers.script_entries(text.decode(file.read(text.LARGEST_FILE), options.encoding, name), name)
    for _, place in script:
        specifiers.check_allowed(place, options.allow_commands)
    _look_at(name, _script_entries(script, setup, options), setup, options)
    files = {specifiers.split_offset(place)[0] for _, place in script}
    size = sum(os.path.getsize(file) for file in files if os.path.isfile(file)) // max(len(script), 1)
    shares = [script[at : at + _ENTRIES_IN_A_PART] for at in range(0, len(script) or 1, _ENTRIES_IN_A_PART)]
    return [
        Part(name, size * len(share), partial(_read_script, specifier, share, setup, options), work=0.1)
        for share in shares
    ]


_Entries = Iterator[tuple[str, Entry | InputError]]


def _entries(specifier: Specifier, setup: Setup, options: ReadOptions) -> _Entries:
    return tables.entries(specifier, lattices.reader_for(setup, options), options.allow_commands, options.encoding)


def _script_entries(script: Sequence[tuple[str, str]], setup: Setup, options: ReadOptions) -> _Entries:
    return tables.script_values(script, lattices.reader_for(setup, options), options.allow_commands)


def _look_at(name: str, entries: _Entries, setup: Setup, options: ReadOptions) -> None:
    """Warn if the first lattices' times cannot be trusted."""
    if setup.aligner(options.encoding) or _APPROXIMATE in _said.get(id(options), ()):
        return
    first = (entry for _, entry in islice(entries, _LATTICES_LOOKED_AT) if isinstance(entry, Entry))
    if lattices.look_unaligned(first) and _is_news(options, _APPROXIMATE):
        log.warning(_APPROXIMATE, name, "word_boundary.int or align_lexicon.int" if setup.model else "final.mdl")


def _read_archive(specifier: Specifier, setup: Setup, options: ReadOptions) -> Iterator[Lattice | InputError]:
    return lattices.to_lattices(
        _entries(specifier, setup, options), specifier.place, setup, options, specifier.permissive
    )


def _read_script(
    specifier: Specifier, script: Sequence[tuple[str, str]], setup: Setup, options: ReadOptions
) -> Iterator[Lattice | InputError]:
    entries = _script_entries(script, setup, options)
    return lattices.to_lattices(entries, specifier.place, setup, options, specifier.permissive)


def _read_stream(name: str, specifier: Specifier, setup: Setup, options: ReadOptions) -> Iterator[Lattice | InputError]:
    """A stream can be read only once, so its first lattice is looked at as it passes."""

    def watched() -> _Entries:
        for number, entry in enumerate(_entries(specifier, setup, options)):
            if number == 0:
                _look_at(name, iter([entry]), setup, options)
            yield entry

    return lattices.to_lattices(watched(), name, setup, options, specifier.permissive)
