"""CTC posteriors over characters or word pieces, as a word lattice.

The frames are cut where a word boundary is nearly certain. Frames are independent, so a prefix beam search
(Graves and Jaitly 2014) of each stretch gives its readings and their posteriors.
"""

import io
import json
import logging
import math
import re
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from kwsfst.errors import InputError
from kwsfst.formats import zips
from kwsfst.formats.input_file import InputFile
from kwsfst.formats.source import ReadOptions
from kwsfst.formats.text import LARGEST_FILE, read_bytes, read_text
from kwsfst.formats.transcripts.chains import chain_lattice
from kwsfst.formats.transcripts.pieces import whole_characters, with_bytes
from kwsfst.lattice.lattice import Lattice
from kwsfst.lattice.origin import Origin
from kwsfst.lattice.units import UNSPACED
from kwsfst.runtime.arrays import Array, Seconds
from kwsfst.text.words import indexed_words
from kwsfst.values.transcript import Choice, Word

log = logging.getLogger(__name__)

USUAL_FRAME_SHIFT: Seconds = 0.02
_BEAM, _TOKENS_A_FRAME, _LEAST = 32, 6, 1e-3
_LONGEST_STRETCH = 100

_BLANKS = ("<blk>", "<blank>", "<pad>", "[pad]", "<ctc_blank>", "<b>", "<eps>", "<epsilon>", "")
_SPACES = (" ", "|", "<space>", "<sp>", "▁", "Ġ")
_UNSPOKEN = ("<s>", "</s>", "<sos/eos>", "[cls]", "[sep]")
_ENGLISH = [" ", *"abcdefghijklmnopqrstuvwxyz", "'"]


class _Alphabet(NamedTuple):
    """Each column's text, which has a space wherever a word ends."""

    texts: list[str]
    blank: int


@cache
def _warn_once(message: str) -> None:
    log.warning("%s", message)


def _listed(tokens: Any) -> list[str] | None:
    if isinstance(tokens, dict) and all(isinstance(number, int) for number in tokens.values()):
        if sorted(tokens.values()) == list(range(len(tokens))):
            return sorted(tokens, key=tokens.__getitem__)
    return tokens if isinstance(tokens, list) and all(isinstance(token, str) for token in tokens) else None


def read_tokens(path: Path, encoding: str | None = None) -> list[str]:
    """A token a line, lines of `token id`, a SentencePiece .vocab, or JSON: a list, or a map to ids."""
    text = read_text(path, encoding)
    tokens: Any = text.removesuffix("\n").split("\n")
    if re.match(r'\s*[\[{]\s*"', text):
        try:
            tokens = json.loads(text)
        except (ValueError, RecursionError):
            tokens = None
    elif all(pairs := [re.fullmatch(r"(.*?)[ \t](-?\d{1,9}(\.\d+)?(e-?\d+)?) *", line) for line in tokens if line]):
        names = [pair[1].strip() or " " for pair in pairs if pair]
        ids = [pair[2] for pair in pairs if pair]
        tokens = dict(zip(names, map(int, ids), strict=True)) if all(map(str.isdigit, ids)) else names
    else:
        tokens = [token.strip() or token[:1] for token in tokens]
    if not (listed := _listed(tokens)):
        raise InputError("expected a token a line, or each token with its own id, counted from 0.", path)
    return listed


def _with_added(tokens: list[str], listing: Path, width: int) -> list[str]:
    """Transformers keeps the tokens that were added to a model, such as <s>, in a file beside its vocab.json."""
    if len(tokens) >= width or not (path := listing.with_name("added_tokens.json")).is_file():
        return tokens
    try:
        added = json.loads(read_text(path))
    except (ValueError, RecursionError):
        added = None
    ids = {token: number for number, token in enumerate(tokens)}
    if not isinstance(added, dict) or not (listed := _listed(ids | added)):
        raise InputError(f"expected each token with its own id, counted on from those in {listing.name}.", path)
    return listed[:width]


def _alphabet(tokens: list[str] | None, best: Array, width: int, path: Path, options: ReadOptions) -> _Alphabet:
    commonest = int(np.bincount(best).argmax())
    beside = [file for name in ("tokens.txt", "vocab.json") if (file := path.with_name(name)).is_file()]
    if listing := options.tokens or (None if tokens else next(iter(beside), options.words)):
        tokens = _with_added(read_tokens(listing, options.encoding), listing, width)
    if not tokens and (width, commonest) == (29, 28):
        _warn_once("with no --tokens, 29 CTC columns are read as a space, a to z, an apostrophe and the blank.")
        tokens = _ENGLISH
    if not tokens:
        raise InputError(f"name the tokens of this CTC matrix's {width} columns with --tokens.")
    while len(tokens) > width and re.fullmatch(r"#\d+|", tokens[-1]):
        tokens = tokens[:-1]
    named = [i for blank in _BLANKS for i, token in enumerate(tokens) if token.lower() == blank]
    if len(tokens) == width - 1 and commonest not in named:
        named = [0 if commonest == 0 else width - 1]
        tokens = [*tokens[: named[0]], "", *tokens[named[0] :]]
    if len(tokens) != width:
        raise InputError(f"the matrix has {width} columns, but there are {len(tokens)} tokens. Rows must be frames.")
    blank = commonest if commonest in named or not named else named[0]
    if not named and tokens[blank].isalnum():
        raise InputError("no token is the CTC blank. Name it <blank> in the list.")
    return _Alphabet(_texts(tokens), blank)


def _texts(tokens: list[str]) -> list[str]:
    hashes, ats = any(t.startswith("##") for t in tokens), any(t.endswith("@@") for t in tokens)
    marked = any(token in _SPACES or token.startswith(("▁", "Ġ")) for token in tokens)
    texts = []
    for token in with_bytes(tokens):
        if token in _SPACES or token.lower() in (*_UNSPOKEN, *_BLANKS):
            text = " " if token in _SPACES else ""
        elif token.lower() in ("<unk>", "[unk]"):
            text = " <unk> "
        elif len(token) == 1 and "\udc80" <= token <= "\udcff":
            text = token
        elif "\u3400" <= token[-1] <= "\u9fff" or not (marked or hashes or ats):
            text = f" {token.lstrip('▁')} "
        elif marked:
            text = token.replace("▁", " ").replace("Ġ", " ")
        else:
            text = (token[2:] if token.startswith("##") else f" {token}") if hashes else f"{token} ".replace("@@ ", "")
        texts.append(text)
    return texts


def _probabilities(matrix: Any, scale: float) -> Array:
    """Rows that sum to one, from probabilities, log probabilities or logits."""
    try:
        values = np.asarray(matrix)
        values = values.astype(np.float32) if values.dtype.kind in "fiu" else np.empty(0)
    except (ValueError, OverflowError):
        values = np.empty(0)
    values = values.squeeze(values.shape.index(1)) if values.ndim == 3 and 1 in values.shape[:2] else values
    if values.ndim != 2 or not values.size or values.shape[1] < 2:
        raise InputError("a CTC matrix must be numbers, with a row for each frame and a column for each token.")
    if not np.isfinite(values.max(axis=1)).all():
        raise InputError("the CTC matrix holds NaN or infinity.")
    if values.min() >= 0 and values.max() <= 1.001 and abs(np.median(values.sum(axis=1)) - 1) < 0.1:
        values = np.log(np.maximum(values, 1e-30))
    values = np.exp(np.maximum(values - values.max(axis=1, keepdims=True), -1e4) * np.float32(min(scale, 1e6)))
    return values / values.sum(axis=1, keepdims=True)


def _cuts(p: Array, best: Array, alphabet: _Alphabet) -> list[int]:
    """Frames at which a word starts on nearly every path; or on the best, where those are too far apart."""
    opens = np.array([text.startswith(" ") for text in alphabet.texts]) & (np.arange(p.shape[1]) != alphabet.blank)
    closes = np.array([text.endswith(" ") and not text.isspace() for text in alphabet.texts])
    boundary = p @ opens.astype(np.float32)
    emitted = np.flatnonzero(best != alphabet.blank)
    cuts = [0]
    for before, frame in pairwise(emitted.tolist()):
        length = frame - cuts[-1]
        if best[before] == best[frame] and before + 1 == frame:
            continue
        if opens[best[frame]] or closes[best[before]] or length > 10 * _LONGEST_STRETCH:
            cut = frame
            while cut > before + 1 and p[cut - 1, alphabet.blank] < 0.99 and boundary[cut - 1] >= 0.01:
                cut -= 1
            sure = closes[best[before]] or np.prod(1 - boundary[cut : frame + 2]) < 0.01
            if sure or length > _LONGEST_STRETCH:
                cuts.append(cut)
    return [*cuts, len(p)]


# For each prefix's text and last column: its probability, its best path's, and that path's emissions.
_Beam: TypeAlias = dict[tuple[str, int], tuple[float, float, Any]]


def _readings(frames: Sequence[tuple[int, int, list[tuple[int, float]]]], alphabet: _Alphabet) -> _Beam:
    beam: _Beam = {("", alphabet.blank): (1.0, 1.0, None)}
    for first, last, candidates in frames:
        grown: _Beam = {}
        for (text, previous), (total, best, trail) in beam.items():
            for column, p in candidates:
                added = "" if column in (previous, alphabet.blank) else alphabet.texts[column]
                key = (text + added, column)
                emitted = trail if column == alphabet.blank else (trail, added, column, first, last)
                mass, top, kept = grown.get(key, (0.0, -1.0, None))
                grown[key] = (mass + total * p, *((best * p, emitted) if best * p > top else (top, kept)))
        beam = dict(sorted(grown.items(), key=lambda item: -item[1][0])[: 2 * _BEAM]) if len(grown) > _BEAM else grown
    return beam


def _words(trail: Any, alphabet: _Alphabet, shift: Seconds) -> list[Word]:
    """The words of a path's emissions. A token that is held adds no text, but lengthens its word."""
    emissions = []
    while trail:
        trail, *emission = trail
        emissions.append(emission)
    words: list[Word] = []
    ended = True
    for added, column, first, last in reversed(emissions):
        if not added and words and alphabet.texts[column].strip():
            words[-1] = words[-1]._replace(end=last * shift)
        for i, letters in enumerate(added.split(" ")):
            ended |= i > 0
            if letters:
                held = Word("", first * shift, 0) if ended else words.pop()
                words.append(Word(held.text + letters, held.start, last * shift))
                ended = False
    return [word._replace(text=text) for word in words for text in indexed_words(_spaced(word.text))]


def _spaced(text: str) -> str:
    """Bytes become letters. Where a script has no spaces each letter stands as a word, as in transcripts."""
    return text if text.isascii() else UNSPACED.sub(r" \1 ", whole_characters(text))


def lattice(matrix: Any, tokens: list[str] | None, name: str, path: Path, options: ReadOptions) -> Lattice:
    with np.errstate(over="ignore"):
        p = _probabilities(matrix, 1.0 if options.acoustic_scale is None else options.acoustic_scale)
    best = p.argmax(axis=1)
    alphabet = _alphabet(tokens, best, p.shape[1], path, options)
    if options.frame_shift is None:
        _warn_once(f"CTC frames are taken to be {USUAL_FRAME_SHIFT} s apart. If they are not, pass --frame-shift.")
    shift, cuts = options.frame_shift or USUAL_FRAME_SHIFT, _cuts(p, best, alphabet)

    # Runs of frames with one certain token are one step of the search.
    count = min(_TOKENS_A_FRAME, p.shape[1])
    columns = np.argpartition(p, -count, axis=1)[:, -count:]
    values = np.take_along_axis(p, columns, axis=1).astype(np.float64)
    values[(values < _LEAST) & (columns != best[:, None])] = 0
    certain = np.count_nonzero(values, axis=1) == 1
    values *= np.where(values.sum(axis=1) > 0.99, 1 / values.sum(axis=1), 1)[:, None]
    starts = np.union1d(np.flatnonzero(~(certain[1:] & certain[:-1] & (best[1:] == best[:-1]))) + 1, cuts)
    steps = [
        (first, last, [(column, value) for column, value in zip(row, shares, strict=True) if value])
        for (first, last), row, shares in zip(
            pairwise(starts.tolist()), columns[starts[:-1]].tolist(), values[starts[:-1]].tolist(), strict=True
        )
    ]
    choices = []
    for low, high in pairwise(starts.searchsorted(cuts).tolist()):
        merged: dict[tuple[str, ...], tuple[float, Any]] = {}
        for (text, _), (mass, _, trail) in sorted(_readings(steps[low:high], alphabet).items(), key=lambda i: -i[1][1]):
            earlier, kept = merged.get(key := tuple(text.split()), (0.0, trail))
            merged[key] = earlier + mass, kept
        least = min(_LEAST, max(mass for mass, _ in merged.values()))
        branches = [(mass, _words(trail, alphabet, shift)) for mass, trail in merged.values() if mass >= least]
        if any(words for _, words in branches):
            choices.append(Choice.around(branches))
    return chain_lattice(choices, utterance=name, duration=round(len(p) * shift, 5), origin=Origin("ctc"))


def _in_json(document: Any) -> tuple[Any, list[str] | None] | None:
    """The matrix and any tokens of a list of rows, or of an object such as {"logits": rows, "labels": tokens}."""
    fields = document if isinstance(document, dict) else {"logits": document}
    names = ("logits", "log_probs", "logprobs", "probs", "posteriors", "log_posteriors", "emissions")
    for rows in (fields.get(name) for name in names):
        if isinstance(rows, list) and rows and isinstance(rows[0], list):
            listed = (_listed(fields.get(name)) for name in ("tokens", "labels", "vocab", "vocabulary", "alphabet"))
            return rows, next(filter(None, listed), None)
    return None


def _npy(data: bytes) -> Array:
    """NumPy's own loader allocates what the header claims, so the array is laid over the bytes instead."""
    file = io.BytesIO(data)
    try:
        old = np.lib.format.read_magic(file) == (1, 0)
        read_header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, fortran, dtype = read_header(file)
        flat = np.frombuffer(data, dtype, math.prod(shape), file.tell())
        return flat.reshape(shape, order="F" if fortran else "C")
    except Exception as error:  # The header is parsed as Python, and fails in many ways.
        raise InputError(f"this is not a whole NumPy array of numbers ({error}).") from None


def recognises(file: InputFile) -> bool:
    is_npz = file.start.startswith(b"PK\x03\x04") and b".npy" in file.start[:300]
    return (
        file.start.startswith(b"\x93NUMPY") or is_npz or (len(file.documents) == 1 and bool(_in_json(*file.documents)))
    )


def read(file: InputFile) -> Iterator[Lattice | InputError]:
    """A JSON or .npy file is one utterance. A .npz file has one under each key, and perhaps its `tokens`."""
    path, options = file.path, file.options
    if file.documents and (listed := _in_json(file.documents[0])):
        yield lattice(*listed, file.name, path, options)
        return
    data = read_bytes(path)
    if not data.startswith(b"PK"):
        yield lattice(_npy(data), None, file.name, path, options)
        return
    try:
        with zips.open_zip(data) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > LARGEST_FILE:
                raise InputError(f"it holds over {LARGEST_FILE >> 20} MB, the limit for one such file. Split it.")
            arrays = {name.removesuffix(".npy"): _npy(zips.read_member(archive, name)) for name in archive.namelist()}
    except (OSError, *zips.DAMAGE) as error:
        raise InputError(f"cannot read the .npz archive: {error}") from None
    tokens = next(
        (_listed(array.tolist()) for array in arrays.values() if array.dtype.kind == "U" and array.itemsize), None
    )
    matrices = {name: array for name, array in arrays.items() if array.dtype.kind != "U"}
    for key, matrix in matrices.items():
        generic = len(matrices) == 1 and key in ("arr_0", "logits", "log_probs", "probs", "emissions")
        name = file.name if generic else f"{file.name}-{key}" if key.startswith("arr_") else key
        try:
            yield lattice(matrix, tokens, name, path, options)
        except InputError as error:
            yield error.at(path, name)
