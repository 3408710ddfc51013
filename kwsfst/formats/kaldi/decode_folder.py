"""Finds what belongs to a decode, where Kaldi's recipes leave it."""

import filecmp
import logging
import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from kwsfst.errors import InputError
from kwsfst.formats import text
from kwsfst.formats.kaldi.lattices import FRAME_SHIFT, Setup
from kwsfst.formats.source import ReadOptions
from kwsfst.runtime.arrays import Seconds

log = logging.getLogger(__name__)

_ARCHIVE = re.compile(r"lat\.(\d+)(\.gz)?")
_SUBSAMPLING = re.compile(r"frame[-_]subsampling[-_]factor[= \t]+([1-9]\d?)\b")
_DATA_FILES = ("segments", "reco2file_and_channel", "utt2dur", "utt2spk")
# The folders above a decode that may be its recipe's: exp/chain/tdnn/decode_dev is four deep.
_DEEPEST = 5


def is_archive(path: Path) -> bool:
    return _ARCHIVE.fullmatch(path.name) is not None


def archives(folder: Path) -> list[Path]:
    """The decode's lat.N.gz, in order. A job that left none is an error: its speech would never be found."""
    found = {int(name[1]): path for path in sorted(folder.iterdir()) if (name := _ARCHIVE.fullmatch(path.name))}
    jobs = _number(folder / "num_jobs") if found else None
    if jobs and (lost := [job for job in range(1, min(int(jobs), 100_000) + 1) if job not in found]):
        cause = f"num_jobs says {jobs:g}, but there is no lat.{lost[0]}.gz. To index the rest, name the archives."
        raise InputError(cause, folder)
    return [found[job] for job in sorted(found)]


def _number(path: Path) -> float | None:
    if not path.is_file():
        return None
    content = text.read_text(path).strip()
    if not re.fullmatch(r"\d{1,9}(\.\d+)?", content) or not float(content):
        raise InputError(f"expected one positive number, but found {content[:40]!r}.", path)
    return float(content)


def _first(paths: Iterable[Path]) -> Path | None:
    return next((path for path in paths if path.is_file()), None)


def _above(folder: Path) -> list[Path]:
    """The folder and those that hold it, as far as the recipe's own: the one with `exp` in it."""
    folders = [folder, *folder.parents][: _DEEPEST + 1]
    top = next((depth + 1 for depth, above in enumerate(folders) if above.name.startswith("exp")), 2)
    return folders[: top + 1]


def _start_of(path: Path) -> str:
    if not path.is_file():
        return ""
    with open(path, errors="replace") as lines:
        return lines.read(1 << 14)


def _command(folder: Path) -> str:
    """The start of the first job's log, which holds the decoder's command line."""
    return _start_of(folder / "log" / "decode.1.log")


def lacks_chain_scale(folder: Path) -> bool:
    """Chain recipes multiply the acoustic costs by ten, so that the usual scale fits. Whether this decode did not."""
    command = _command(folder)
    return bool(re.search(r"--acoustic-scale=1(\.0*)?\s", command)) and "lattice-scale" not in command


def _frame_shift(places: Sequence[Path]) -> Seconds:
    """As steps/conf/get_ctm_conf.sh and steps/nnet3/decode.sh find it; and last, as the decoder was told it."""
    for place in places:
        if shift := _number(place / "frame_shift"):
            return shift
        if factor := _number(place / "frame_subsampling_factor"):
            return FRAME_SHIFT * factor
        if stated := _SUBSAMPLING.search(_start_of(place / "init" / "info.txt")):
            return FRAME_SHIFT * int(stated[1])
    stated = _SUBSAMPLING.search(_command(places[0])) if places else None
    return FRAME_SHIFT * (int(stated[1]) if stated else 1)


def _from_log(folder: Path, pattern: str) -> Path | None:
    """A path that the decoder's command line names, which is relative to the recipe's folder."""
    found = re.search(pattern, _command(folder))
    return found and next((path for above in _above(folder) if (path := above / found[1]).exists()), None)


def _likeness(decode: Path, other: Path) -> tuple[int, int]:
    """decode_tgsmall_dev goes with graph_tgsmall, and with data/dev."""
    ours, theirs = set(decode.name.split("_")), set(other.name.split("_")) - {"graph", "lang"}
    return len(ours & theirs), -len(theirs - ours)


def _words(folder: Path) -> Path | None:
    if found := _from_log(folder, r"--word-symbol-table=(\S+)") or _first([folder / "words.txt"]):
        return found
    root = _above(folder)[-1]
    # Systems often share a graph, so those of the others are the next best.
    places = (folder, "graph*"), (folder.parent, "graph*"), (folder.parent, "lang*")
    for place, pattern in (*places, *[(root, p) for p in ("exp*/*/graph*", "data/lang*") if (root / "exp").is_dir()]):
        tables = sorted(place.glob(f"{pattern}/words.txt"))
        best = max((_likeness(folder, table.parent) for table in tables), default=None)
        tables = [table for table in tables if _likeness(folder, table.parent) == best]
        if rival := next((table for table in tables[1:] if not filecmp.cmp(tables[0], table, shallow=False)), None):
            raise InputError(f"both {tables[0]} and {rival} may be its words. Choose with --words.", folder)
        if tables:
            return tables[0]
    return None


def find_setup(options: ReadOptions, folder: Path | None = None) -> Setup:
    """What the options give, and the rest from beside words.txt and around the decode's folder."""
    setup = Setup(options.words, options.kaldi_model, options.word_boundary, options.align_lexicon)
    near = [setup.model.parent] if setup.model else []
    if folder:
        folder = Path(os.path.abspath(folder))
        near = [folder, folder.parent, *near]
        model = _first(place / "final.mdl" for place in near) if options.unit == "word" else None
        setup = replace(setup, words=setup.words or _words(folder), model=setup.model or model)
        # The keyword search scripts also look two folders up, for decodes such as decode_dev/phones.
        near.append(folder.parent.parent)
    setup = replace(setup, frame_shift=options.frame_shift or _frame_shift(near))
    given = setup.word_boundary or setup.align_lexicon
    if not setup.model:
        if given:
            raise InputError("word alignment also needs the decode's final.mdl. Pass it with --kaldi-model.", given)
        return setup
    langs = ([given.parent.parent, given.parent] if given else []) + ([setup.words.parent] if setup.words else [])
    if not given:
        boundary, lexicon = (
            _first(lang / "phones" / name for lang in langs) for name in ("word_boundary.int", "align_lexicon.int")
        )
        if options.kaldi_model and not (boundary or lexicon):
            raise InputError("word alignment also needs --word-boundary or --align-lexicon.", setup.model)
        setup = replace(setup, word_boundary=boundary, align_lexicon=None if boundary else lexicon)
    return replace(setup, phones=_first(place / "phones.txt" for place in [*langs, *near]))


def find_lexicon(folder: Path, words: Path | None) -> Path | None:
    """The graph's own pronunciations, or else the recipe's dictionary if there is just one."""
    if words and (found := _first(words.parent / name for name in ("phones/align_lexicon.txt", "lexicon.txt"))):
        return found
    root = _above(Path(os.path.abspath(folder)))[-1]
    others = sorted(root.glob("data/local/dict*/lexicon.txt"))
    return _first([root / "data/local/dict/lexicon.txt", *(others if len(others) == 1 else [])])


def data_files(spec: str) -> dict[str, Path]:
    """The tables of the data folder that a decode folder was made from, by the names of their options."""
    folder = Path(os.path.abspath(spec))
    if not folder.is_dir() or not (found := archives(folder)):
        return {}
    try:
        with text.open_binary(found[0]) as file:
            key = b"".join(file.read(4096).split()[:1])
    except InputError:
        return {}
    logged = _from_log(folder, r"scp:(\S+?)/split\d+\w*/\d+/feats\.scp")
    others = sorted(_above(folder)[-1].glob("data/*/"), key=lambda data: _likeness(folder, data), reverse=True)
    for data in [*([logged] if logged else []), folder, *others]:
        files = {name: data / name for name in _DATA_FILES if (data / name).is_file()}
        listing = re.compile(rb"^%s\s" % re.escape(key), re.MULTILINE)
        if key and any(listing.search(text.read_bytes(files[name])) for name in files.keys() - {_DATA_FILES[1]}):
            log.info("%s: found %s in %s", spec, ", ".join(files), shown(data))
            return files
    return {}


def shown(path: Path) -> str:
    """The path from the working folder, where that is shorter."""
    return min(str(path), os.path.relpath(path), key=len)
