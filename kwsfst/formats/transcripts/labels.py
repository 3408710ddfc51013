"""Speakers' labels in captions, such as "Ann Lee:". They are told from sentences such as "Note: it is late"."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from kwsfst.values.transcript import ENDS_A_SENTENCE

# A dash or ">>" says that someone else speaks.
_CHANGE = re.compile(r"\s*(?:>>+|[-–—](?!\d))\s*")
_CERTAIN_LABEL = re.compile(
    r"\[([^\[\]]{1,60})\]\s*:|\((speaker[ _]?[\w?]{1,3})\):?|\[(speaker[ _]?\w{1,3})\]|(speaker[ _]?\w{1,3}) ?:(?!\d)",
    re.IGNORECASE,
)
_LABEL = re.compile(r"([^\s:：][^:：]{0,59}?) ?(?::(?:\s|$)|：)")
_NOT_IN_A_NAME = re.compile(r'[!?"。、，]|\w{5}\. ')
_PARTICLES = frozenset("al bin da de del della den der di dos du el la le ten ter van von y and of the".split())
# A phrase with one of these is part of a sentence.
_VERBS = frozenset("is are was it's here's that's i you we this said says asked thing 他说 她说 我说".split())
_LAST_IN_HEADINGS = ("note", "notice", "news", "tip", "warning")
_TELEPHONE = re.compile(r"\+?[\d*][\d ()*-]{6,}")
_HEADINGS = frozenset(
    "note notes warning caution important remember tip hint example step chapter part rule question answer update "
    "reminder first second third finally next now look listen quote problem solution result reason fact summary nb ps "
    "notice edit today one two three number lesson option plan so well yes no okay breaking spoiler disclaimer source "
    "achtung hinweis beispiel frage attention remarque exemple nota ejemplo atención attenzione внимание пример "
    "注意 例如 比如".split()
)
# Zoom labels every caption, with whatever name people typed.
_NEARLY_ALL = 0.75


class Label(NamedTuple):
    """The speaker that a line names, if any, and how many of its characters are not speech."""

    name: str
    length: int
    changes_speaker: bool


def label_of(line: str, names: set[str], voice: str) -> Label:
    """`names` are those of `names_in`. A line may also repeat its `voice`, which the format itself gives."""
    change = _CHANGE.match(line)
    at = change.end() if change else 0
    found = _CERTAIN_LABEL.match(line, at)
    if not found and (plain := _LABEL.match(line, at)) and (plain[1] in names or plain[1] == voice):
        found = plain
    if found:
        name = next(filter(None, found.groups())).strip()
        # Captions for the deaf add the manner: ANN (whispering).
        bare = name.partition(" (")[0]
        return Label(bare if bare.isupper() and not name.isupper() else name, found.end(), True)
    # A dash is part of the text as written, but ">>" is not.
    return Label("", at if line.startswith(">>") else 0, bool(change))


def names_in(captions: Sequence[Sequence[str]]) -> set[str]:
    """The texts before a colon that name speakers, in captions that are each a list of lines."""
    lines = [line for caption in captions for line in caption]
    found = [_candidate(line) for line in lines]
    counts = Counter(label for label, _ in found if label)
    opening = Counter(_candidate(caption[0])[0] for caption in captions if caption)
    total, names = opening.total(), set(filter(_is_name, counts))
    del opening[""]
    if total > 1 and opening.total() > _NEARLY_ALL * total:
        return names | {label for label in opening if opening[label] > 1 or names or total > 3}
    # In captions that are all in capitals, a label's capitals show nothing.
    in_capitals = all(line == line.upper() for line in lines)
    marked = {line[: line.find(":") + 1] for line in lines if line.startswith(">>")}
    sure = {
        name for name in names if counts[name] > 1 or (name.isupper() and (not in_capitals or f">> {name}:" in marked))
    }
    likely = {
        label
        for before, (label, rest) in zip([".", *lines], found, strict=False)
        if label in names and label != label.lower() and before.endswith(ENDS_A_SENTENCE)
        if not rest[:1].islower() or " " in label
    }
    # A file's only label is taken for speech, unless it is a full name that opens the file.
    opens = bool(found) and found[0][0] in likely and " " in found[0][0]
    return sure | likely if sure or len(likely) > 1 or opens else set()


def may_be_name(text: str) -> bool:
    """Whether text that stands alone looks like a speaker's name."""
    is_sentence = text.endswith((".", ",", "…")) and not text[-2:-1].isupper()
    return text[:1].isalpha() and len(text) <= 60 and not is_sentence and _may_be_label(text) and _is_name(text)


def heading_names(captions: Sequence[Sequence[str]]) -> dict[str, str]:
    """The speaker that each first line names, where nearly all captions begin with a line that is only a name."""
    firsts = Counter(lines[0] for lines in captions if len(lines) > 1)
    if len(captions) < 2 or firsts.total() <= _NEARLY_ALL * len(captions):
        return {}
    names = {line: line[1:-1] if line[0] + line[-1] in ("()", "[]") else line for line in firsts}
    if sum(firsts[line] for line, name in names.items() if not name or may_be_name(name)) <= _NEARLY_ALL * len(
        captions
    ):
        return {}
    # People speak more than once, and the lines of a song's title or an address do not come again.
    return names if len(names) < firsts.total() else {}


def _candidate(line: str) -> tuple[str, str]:
    """What may be the line's label, and the rest of the line."""
    if ":" not in line and "：" not in line:
        return "", line
    match = _LABEL.match(line, change.end() if (change := _CHANGE.match(line)) else 0)
    return (match[1], line[match.end() :]) if match and _may_be_label(match[1]) else ("", line)


def _may_be_label(text: str) -> bool:
    words = re.findall(r"[\w']+", text.lower())
    if _TELEPHONE.fullmatch(text):
        return True
    if all(word in _HEADINGS or word.isdigit() for word in words) or words[-1] in _LAST_IN_HEADINGS:
        return False
    return len(words) <= 8 and not _NOT_IN_A_NAME.search(text) and _VERBS.isdisjoint(words)


def _is_name(label: str) -> bool:
    """Each word has a capital, where its script has any. What is in parentheses may be anything."""
    words = [word for word in re.sub(r"\(.*\)", "", label).split() if word not in _PARTICLES]
    return 0 < len(words) <= 4 and len(words[0]) <= 30 and not any(word[0].islower() for word in words)
