"""The values in transcripts' files, checked: times, confidences, speakers, languages and JSON's lists."""

import posixpath
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import groupby
from typing import Any

from kwsfst.errors import InputError
from kwsfst.formats.input_file import Record
from kwsfst.formats.rows import number
from kwsfst.formats.text import stem
from kwsfst.runtime.arrays import Seconds
from kwsfst.text.language import known_language
from kwsfst.values.transcript import UNTIMED, Choice, Turn, Word

_CLOCK = re.compile(r"(?:([0-9]{1,4}):)?(?:([0-9]{1,4}):)?([0-9]{1,18}(?:[.,][0-9]*)?(?:e-[0-9]{1,2})?)s?")
_NOBODY = ("unknown", "none", "null", "uu", "?")


def seconds(value: Any, unit: Seconds = 1.0) -> Seconds:
    """A time given as a number of `unit`s, as "3.2s" or as "01:02:03.5". None, "" and NaN mean that it is unknown."""
    if value is None or value != value or value == "":
        return UNTIMED
    time = value
    if isinstance(value, str) and (clock := _CLOCK.fullmatch(value.strip())):
        hours, minutes = (clock[1], clock[2]) if clock[2] else (0, clock[1] or 0)
        time = float(clock[3].replace(",", ".")) + 60 * int(minutes) + 3600 * int(hours)
    if isinstance(time, int | float) and not isinstance(time, bool) and -1 / unit < time < 1e6 / unit:
        return max(time * unit, 0.0)
    raise InputError(f"{str(value)[:40]!r} is not a time in a recording.")


def confidence(value: Any) -> float:
    """One that is not given is 1. Decoders' sums of rounded posteriors can pass 1 by a little."""
    if value is None or value != value or value == "":
        return 1.0
    probability = number(value, "a confidence") if isinstance(value, str) else value
    if not isinstance(probability, int | float) or not 0 <= probability <= 1.1:
        raise InputError(f"the confidence {str(value)[:20]} is not a probability.")
    return min(probability, 1.0)


def confidence_if_set(value: Any, otherwise: float = 1.0) -> float:
    """Google and Azure write 0 where their model gives no confidence."""
    return otherwise if value is None else confidence(value) or otherwise


def language(value: Any) -> str:
    """The code of a language that is given as "en", "en-US", "eng" or "english"; or nothing."""
    return known_language(value) if isinstance(value, str) else ""


def speaker(value: Any) -> str:
    """A name or a number, or an object that holds one."""
    if isinstance(value, dict):
        value = first(value, "name", "display_name", "id")
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    name = str(value) if isinstance(value, str | int) else ""
    return "" if name.lower() in _NOBODY else name


def channel(value: Any, first_number: int = 0) -> str:
    """Channels are counted from 1 here, and from `first_number` in the file."""
    digits = re.search("[0-9]{1,3}$", str(value))
    return str(max(int(digits[0]) + 1 - first_number, 1)) if digits else "1"


def first(record: Record, *keys: str) -> Any:
    """The value of the first of `keys` that has one."""
    for key in keys:
        if (value := record.get(key)) is not None:
            return value
    return None


def string(record: Record, *keys: str) -> str:
    text = first(record, *keys)
    if not isinstance(text, str | int | float) or isinstance(text, bool):
        raise InputError(f'{str(record)[:80]} has no "{keys[0]}".')
    return str(text)


def plain_keys(record: Record) -> Record:
    """The object with keys such as "starttime", for a service that also writes startTime, StartTime and start_time."""
    return {key.lower().replace("_", ""): value for key, value in record.items()}


def child(record: Record, *path: str) -> Record:
    """The object that a path of keys leads to, which is empty if there is none."""
    for key in path:
        record = value if isinstance(value := record.get(key), dict) else {}
    return record


def records(holder: Record, *keys: str) -> list[Record]:
    """The objects listed under the first of `keys` that has any."""
    for key in keys:
        if listed := holder.get(key):
            if not isinstance(listed, list) or not all(isinstance(record, dict) for record in listed):
                raise InputError(f'"{key}" must be a list of objects.')
            return listed
    return []


def lists(holder: Record, key: str, *inner: str) -> bool:
    """Whether `key` lists objects, and one of the first has one of the keys `inner`. This never fails."""
    listed = holder.get(key)
    return isinstance(listed, list) and any(isinstance(r, dict) and not r.keys().isdisjoint(inner) for r in listed[:50])


def finals(results: list[Record]) -> list[Record]:
    """A stream's results, without the interim ones that later ones replace. Google leaves out a flag that is false."""
    flags = [first(result, "is_final", "isFinal", "isfinal") for result in results]
    return [result for result, flag in zip(results, flags, strict=True) if flag] if any(flags) else results


def turns_of(spoken: Iterable[tuple[str, Word | Choice]], on_channel: str = "1") -> list[Turn]:
    """Turns from words that each come with a speaker. A word without one goes on with the turn before it."""
    named, last = [], ""
    for name, word in spoken:
        named.append((last := name or last, word))
    runs = groupby(named, lambda pair: pair[0])
    return [Turn([word for _, word in run], name, channel=on_channel) for name, run in runs]


def names_of(paths: Sequence[str]) -> dict[str, str]:
    """The recording's name for each path of an audio file: the file's own, or its path if another has that too."""
    tidy = {path: posixpath.normpath("/" + path.replace("\\", "/").lstrip("/")) for path in paths}
    counts = Counter(map(stem, tidy.values()))
    shared = posixpath.commonpath([posixpath.dirname(path) for path in tidy.values()] or ["/"])
    below = {path: posixpath.relpath(own, shared) for path, own in tidy.items()}
    names = {path: posixpath.splitext(own)[0] if counts[stem(own)] > 1 else stem(own) for path, own in below.items()}
    counts = Counter(names.values())
    return {path: below[path] if counts[name] > 1 else name for path, name in names.items()}
