"""NIST's CTM: `file channel start duration word [confidence]`, with sclite's tags and ALT blocks."""

import logging
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from kwsfst.errors import InputError
from kwsfst.formats.cells import Cells, Coded
from kwsfst.formats.input_file import InputFile
from kwsfst.formats.placement import Placement
from kwsfst.formats.rows import number
from kwsfst.formats.source import ReadOptions
from kwsfst.formats.symbols import read_symbols
from kwsfst.formats.transcripts.chains import Words, chain_lattice, chains, encode
from kwsfst.formats.transcripts.ctm_columns import LAYOUT, columns, is_ctm
from kwsfst.formats.transcripts.lattices import lattices_of
from kwsfst.formats.transcripts.pieces import are_marked, attach
from kwsfst.lattice.lattice import LONGEST_UTTERANCE, Lattice
from kwsfst.lattice.origin import Origin
from kwsfst.lattice.vocabulary import EPSILON, SILENCE, UNKNOWN, Vocabulary
from kwsfst.runtime.arrays import Array
from kwsfst.text.words import indexed_words
from kwsfst.values.transcript import Choice, Transcript, Turn, Word

log = logging.getLogger(__name__)

_MARKS = ("<ALT_BEGIN>", "<ALT>", "<ALT_END>")
_NOT_GIVEN = ("", "NA", "<NA>", "N/A", "-", "*", "None", "null")
_NO_SPEAKER = frozenset({*_NOT_GIVEN, "unknown"})
# The NeMo Forced Aligner's tokens for a space and for the CTC blank.
_SPACE, _BLANK = "<space>", "<b>"
_PUNCTUATED = re.compile(r"[^\W\d_]([,?!]|[^\W\d_]{2}\.)$")


def _numbers(column: Cells, what: str, absent: Sequence[str], lines: Sequence[int], path: Path) -> Array:
    """NaN where the field is one of `absent`."""
    values = column.decimals()
    rows = np.flatnonzero(np.isnan(values) & ((column.end > column.begin) | ("" not in absent)))
    others, read = column.take(rows).coded(), []
    for code, field in enumerate(others.distinct):
        try:
            read.append(np.nan if field in absent else number(field, what))
        except InputError as error:
            line = lines[rows[(others.code == code).argmax()]]
            raise InputError(f"{error.cause} Expected {LAYOUT}.", path, line=line) from None
    values[rows] = np.array(read)[others.code]
    return values


def _confidences(values: Array, lines: Sequence[int], path: Path) -> Array:
    """Probabilities, or NaN where there are none, which -1 also means."""
    given = values[~np.isnan(values) & (values != -1)]
    if len(given) == 0 or not given.any():
        return np.full(len(values), np.nan)
    if given.max() <= 0:
        log.warning("%s: the confidences are negative, so they are read as natural logs.", path)
        return np.exp(values)
    values = np.where(values == -1, np.nan, values)
    if np.median(given) > 1.5 and given.max() <= 100 and given.min() >= 0:
        log.warning("%s: the confidences are above 1, so they are read as percentages.", path)
        return values / 100
    # Decoders' sums of rounded posteriors can pass 1 by a little.
    if (bad := np.flatnonzero((values < 0) | (values > 1.1))).size:
        cause = f"the confidence {values[bad[0]]:g} is not a probability. Use 0 to 1, or leave the column out."
        raise InputError(cause, path, line=lines[bad[0]])
    return np.minimum(values, 1)


def _named(tokens: list[str], path: Path, options: ReadOptions) -> list[str]:
    """Kaldi's tools write ids where the words go."""
    if not all(token.isascii() and token.isdigit() and len(token) < 10 for token in tokens):
        return tokens
    if options.words is None:
        log.warning("%s: every word is a number. If they are ids, pass their symbol table with --words.", path)
        return tokens
    symbols = dict(enumerate(read_symbols(options.words, options.encoding).words))
    if unknown := next((token for token in tokens if not symbols.get(int(token))), None):
        raise InputError(f"the id {unknown} is not in {options.words}.", path)
    return [symbols[int(token)] for token in tokens]


def _untagged(token: str, unit: str) -> str:
    """The token less sclite's tags and parentheses, Sphinx's variant numbers and Kaldi's phone positions."""
    if token.isalnum():
        return token
    word = re.sub(r"(?<=[^\\]);.*", "", token).replace("\\;", ";") if ";" in token else token
    word = re.sub(r"(?<=.)_[BIES]$" if unit == "phone" else r"(?<=.)\(\d\d?\)$", "", word)
    word = word[1:-1] if len(word) > 2 and word[0] + word[-1] == "()" else word
    return EPSILON if word in (*_MARKS, "IGNORE_TIME_SEGMENT_IN_SCORING") else word


def _labels(words: Coded, unit: str) -> tuple[Vocabulary, Array]:
    texts = words.distinct
    if unit == "word" and any(word[-1] in ",?" and word[:-1].isalpha() for word in texts):
        texts = [word if word[0] in "<[" else "-".join(indexed_words(word)) or EPSILON for word in texts]
    # Capitals inside words mark a transliteration, such as Buckwalter's, in which case tells words apart.
    mixed = len(re.findall("[a-z][A-Z].*", "\n".join(texts)))
    vocabulary, labels = encode(texts, any_case=unit == "word" and mixed <= 1 + len(texts) // 20)
    return vocabulary, labels[words.code]


def _blocks(tokens: Coded, lines: Sequence[int], path: Path) -> list[list[range]]:
    """The rows of each alternative of each ALT block."""
    blocks: list[list[range]] = []
    opened = None
    for row in tokens.rows_where(_MARKS.__contains__).tolist():
        mark = tokens.distinct[tokens.code[row]]
        if (mark == "<ALT_BEGIN>") != (opened is None):
            raise InputError(f"{mark} is out of place: ALT blocks do not nest.", path, line=lines[row])
        if opened is None:
            blocks.append([])
        else:
            blocks[-1].append(range(opened + 1, row))
        opened = None if mark == "<ALT_END>" else row
    if opened is not None:
        raise InputError("the ALT block has no <ALT_END>. Is the file cut short?", path, line=lines[opened])
    return blocks


def _listed(words: Words, vocabulary: Vocabulary, share: float = 1.0) -> list[Word]:
    fields = words.label, words.start, words.end, np.nan_to_num(words.confidence / share, nan=1)
    return [Word(vocabulary[label], *rest) for label, *rest in zip(*(c.tolist() for c in fields), strict=True)]


def _choice(branches: list[Words], vocabulary: Vocabulary) -> Choice:
    """Alternatives are equally likely, unless they have confidences, which are scaled down to sum to at most one."""
    stated = np.array([np.fmax.reduce(branch.confidence, initial=np.nan) for branch in branches])
    open_share = max(1 - np.nansum(stated), 0) / max(np.isnan(stated).sum(), 1)
    weights = np.maximum(np.nan_to_num(stated, nan=open_share), 1e-4)
    total = max(weights.sum(), 1)
    return Choice.around([(w / total, _listed(b, vocabulary, w)) for w, b in zip(weights, branches, strict=True)])


def _spellings(file: str, channel: str) -> list[tuple[str, str]]:
    """What a CTM may call the side that `segments` gives a number."""
    return [(file, channel), (file, {"1": "A", "2": "B"}.get(channel, channel))]


def _places(sides: list[tuple[str, str]], words: Words, placement: Placement) -> tuple[list[dict[str, Any]], Words]:
    """An utterance for each file and channel; or, where `segments` divides the file, for each of its segments."""
    plain = Counter(file for file, channel in sides if channel in ("1", "A", "a", "0"))
    places: list[dict[str, Any]] = []
    recordings = {} if placement.segments else {side: name for name, side in placement.files.items()}
    for file, channel in sides:
        alone = channel in ("1", "A", "a", "0") and plain[file] == 1
        name = recordings.get((file, channel), file if alone else f"{file}-{channel}")
        places.append({"utterance": name, "channel": channel, "recording": file})
    if not placement.segments:
        return places, words
    segments, held = defaultdict(list), set(sides)
    for name, segment in placement.segments.items():
        number = placement.channels.get(name, "")
        named = next(
            (side for side in _spellings(segment.recording, number) if side in held), (segment.recording, None)
        )
        segments[placement.files.get(segment.recording, named)].append((segment.start, name))
    group, start, end = words.group.copy(), words.start.copy(), words.end.copy()
    order = group.argsort(kind="stable")
    bounds = group[order].searchsorted(np.arange(len(sides) + 1))
    whole_sides = Counter(file for file, _ in sides)
    for side, (file, channel) in enumerate(sides):
        within = sorted(segments.get((file, channel)) or (segments.get((file, None), []) * (whole_sides[file] == 1)))
        if file in placement.segments and not (within and len(within) + (within[0][1] != file) > 1):
            continue
        if not within:
            places[side]["recording"] = None
            continue
        rows = order[bounds[side] : bounds[side + 1]]
        middle, begins = (start[rows] + end[rows]) / 2, np.array([begin for begin, _ in within])
        ends = begins + [placement.duration(name) or np.inf for _, name in within]
        # Where segments overlap, a word past the end of the latest to begin belongs to the longest before it.
        latest = np.maximum(begins.searchsorted(middle, "right") - 1, 0)
        longest = np.maximum.accumulate(np.where(ends == np.maximum.accumulate(ends), np.arange(len(ends)), 0))
        chosen = np.where(middle <= ends[latest], latest, longest[latest])
        inside = middle >= begins[0]
        rows, chosen = rows[inside], chosen[inside]
        group[rows] = len(places) + chosen
        start[rows], end[rows] = np.maximum(start[rows] - begins[chosen], 0), end[rows] - begins[chosen]
        places += [{"utterance": name, "channel": channel} for _, name in within]
        if file in placement.segments:
            places[side]["utterance"] = f"{file}-{channel}"
    return places, words._replace(group=group, start=start, end=end)


def _is_prose(tokens: Coded, speakers: Coded) -> bool:
    """Whether the CTM has speakers, pieces, long notes or punctuation. One that has none is read far faster."""
    distinct = tokens.distinct
    if not _NO_SPEAKER.issuperset(speakers.distinct) or are_marked(distinct) or _SPACE in distinct:
        return True
    if any(token[0] == "[" and token[1:].isalpha() for token in distinct):
        return True
    punctuated = [code for code, token in enumerate(distinct) if token[-1] in ".,?!" and _PUNCTUATED.search(token)]
    return 100 * int(np.bincount(tokens.code)[punctuated].sum()) >= len(tokens.code)


def _sides(files: Coded, channels: Coded) -> tuple[list[tuple[str, str]], Array]:
    """The distinct pairs of a file and a channel, and each row's."""
    runs = np.flatnonzero(np.diff(files.code, prepend=-1) | np.diff(channels.code, prepend=-1))
    sides: dict[tuple[str, str], int] = {}
    pairs = zip(*(column._replace(code=column.code[runs]).listed() for column in (files, channels)), strict=True)
    numbers = [sides.setdefault(pair, len(sides)) for pair in pairs]
    return list(sides), np.repeat(numbers, np.diff(runs, append=len(files.code)))


def _turns(words: Words, texts: Sequence[str], speakers: Sequence[str]) -> list[Turn]:
    """A turn for each speaker. `words.label` holds each word's row."""
    own: dict[str, list[Word]] = {}
    for _, start, end, row, confidence in sorted(zip(*(c.tolist() for c in words), strict=True), key=lambda w: w[1]):
        speaker = "" if speakers[row] in _NO_SPEAKER else speakers[row]
        own.setdefault(speaker, []).append(Word(texts[row].replace(_SPACE, " "), start, max(start, end), confidence))
    return [Turn(attach(pieces, are_tokens=True), speaker) for speaker, pieces in own.items()]


def _as_prose(
    words: Words,
    places: Sequence[dict[str, Any]],
    texts: Sequence[str],
    speakers: Sequence[str],
    vocabulary: Vocabulary,
) -> Iterator[Lattice]:
    kinds = vocabulary.kinds()[words.label]
    texts = ["<unk>" if kind == UNKNOWN else text for kind, text in zip(kinds.tolist(), texts, strict=True)]
    rows = np.flatnonzero((kinds != SILENCE) & (np.array(texts, object) != _BLANK))
    words = words._replace(label=np.arange(len(texts))).take(rows[words.group[rows].argsort(kind="stable")])
    groups, firsts = np.unique(words.group, return_index=True)
    for group, own in zip(groups.tolist(), np.split(np.arange(len(rows)), firsts[1:]), strict=False):
        yield from lattices_of(Transcript(_turns(words.take(own), texts, speakers)), **places[group])


def recognises(file: InputFile) -> bool:
    return not file.is_json and is_ctm(file.lines)


def read(file: InputFile) -> Iterator[Lattice]:
    path, options = file.path, file.options
    lines, cells = columns(file.text(), path)
    start = _numbers(cells.start, "the start", ["*"], lines, path)
    duration = _numbers(cells.duration, "the duration", ["*"], lines, path)
    confidence = _numbers(cells.confidence, "the confidence", _NOT_GIVEN, lines, path)
    tokens, speakers = cells.word.coded(), cells.speaker.coded()
    named = tokens._replace(distinct=_named(tokens.distinct, path, options))
    untagged = named._replace(distinct=[_untagged(token, options.unit) for token in named.distinct])
    vocabulary, label = _labels(untagged, options.unit)
    blocks = [] if label.all() else _blocks(tokens, lines, path)
    if blocks:
        inside = [row for block in blocks for rows in block for row in rows]
        label[np.intersect1d(inside, tokens.rows_where("@".__eq__)).astype(int)] = 0
    # Rounding leaves real files with durations a little below zero.
    good = (start >= 0) & (duration >= -0.05) & (start + duration <= LONGEST_UTTERANCE)
    if (bad := np.flatnonzero(~good & (label > 0))).size:
        cause = f"a word cannot start at {cells.start.text(bad[0])} and last {cells.duration.text(bad[0])} seconds."
        raise InputError(cause, path, line=lines[bad[0]])
    spoken = label > 0
    if (start[spoken] > 2).sum() >= 5 and (duration[spoken] >= start[spoken]).all():
        raise InputError(f"the fourth column holds end times, where a CTM has durations. Expected {LAYOUT}.", path)
    confidence = _confidences(np.where(label > 0, confidence, np.nan), lines, path)

    sides, side = _sides(cells.file.coded(), cells.channel.coded())
    places, words = _places(sides, Words(side, start, start + duration, label, confidence), Placement(options))
    places = [place | {"unit": options.unit, "origin": Origin("transcript")} for place in places]
    if options.unit == "word" and not blocks and not vocabulary.cased and _is_prose(named, speakers):
        sure = words._replace(confidence=np.nan_to_num(confidence, nan=1))
        yield from _as_prose(sure, places, untagged.listed(), speakers.listed(), vocabulary)
    else:
        yield from _as_tokens(words, places, blocks, vocabulary)


def _as_tokens(
    words: Words, places: Sequence[dict[str, Any]], blocks: list[list[range]], vocabulary: Vocabulary
) -> Iterator[Lattice]:
    label, confidence = words.label, words.confidence
    outside = label > 0
    choices = defaultdict(list)
    for block in blocks:
        branches = [np.array(rows, np.int64)[label[rows.start : rows.stop] > 0] for rows in block]
        # A block that straddles two utterances is read as plain words.
        if len(set(words.group[np.concatenate(branches)])) == 1:
            choices[words.group[np.concatenate(branches)[0]]].append(
                _choice([words.take(rows) for rows in branches], vocabulary)
            )
            outside[block[0].start : block[-1].stop] = False
    used = np.bincount(words.group[label > 0], minlength=len(places))
    words = words._replace(confidence=np.nan_to_num(confidence, nan=1)).take(outside)
    for group, lattice in enumerate(chains(words, vocabulary, places)):
        if group in choices:
            items: list[Word | Choice] = [*_listed(words.take(words.group == group), vocabulary), *choices[group]]
            yield chain_lattice(items, not vocabulary.cased, **places[group])
        elif used[group]:
            yield lattice
