"""Praat's TextGrid, in its full and its short text format."""

import re
from collections.abc import Iterator

from kwsfst.errors import InputError
from kwsfst.formats.input_file import InputFile
from kwsfst.formats.rows import number
from kwsfst.formats.transcripts.chains import chain_lattice
from kwsfst.formats.transcripts.tiers import Tier, named_tier, turns_of_tiers
from kwsfst.lattice.lattice import Lattice
from kwsfst.lattice.origin import Origin
from kwsfst.values.transcript import Transcript, Word

# As in Praat itself, only free-standing numbers and quoted texts count. So both formats are read alike.
_TOKEN = re.compile(r'"(?P<text>(?:[^"]|"")*+)"|![^\n]*|\[[^\]\n]{0,20}\]|(?<![^\s=])(?P<number>[-+.0-9][^\s"]*)')
_HIT = re.compile(r' \(-?\d+\.\d\d\)"$')


def recognises(file: InputFile) -> bool:
    """A TextGrid of hits that kwsfst exported is no transcript."""
    is_grid = file.begins(r'\A(File type = )?"ooTextFile[^"]*"\s+(Object class = )?"TextGrid"')
    labels = [line for line in file.lines if line.startswith("text = ") and line != 'text = ""'] if is_grid else []
    return is_grid and not (labels and all(map(_HIT.search, labels)))


def read(file: InputFile) -> Iterator[Transcript | Lattice]:
    tiers = list(_Tokens(file.text()).tiers())
    if file.options.unit != "phone":
        yield Transcript(turns_of_tiers(tiers, file.path))
        return
    intervals = [word for tier in tiers if tier.kind == "phones" for word in tier.intervals]
    if not intervals:
        raise InputError("it has no tier of phones.")
    phones = [word._replace(text="_".join(word.text.split())) for word in intervals]
    yield chain_lattice(phones, any_case=False, utterance=file.name, unit="phone", origin=Origin("transcript"))


class _Tokens:
    def __init__(self, text: str) -> None:
        self._text = text
        self._found = (found for found in _TOKEN.finditer(text) if found.lastgroup)

    def _next(self, kind: str) -> str:
        found = next(self._found, None)
        if found is None:
            raise InputError("the TextGrid ends before its last tier does. Is the file cut short?")
        if found.lastgroup != kind:
            line = self._text.count("\n", 0, found.start()) + 1
            raise InputError(f"expected a {kind}, not {found[0][:40]}.", line=line)
        return found[kind]

    def text(self) -> str:
        return self._next("text").replace('""', '"')

    def number(self) -> float:
        return number(self._next("number"), "a time or a count")

    def tiers(self) -> Iterator[Tier]:
        self.text(), self.text(), self.number(), self.number()
        for _ in range(0 if "<absent>" in self._text[:300] else int(self.number())):
            kind, name, _, _, count = self.text(), self.text(), self.number(), self.number(), int(self.number())
            if kind == "IntervalTier":
                yield named_tier(name, [self._interval() for _ in range(count)])
            else:
                for _ in range(count):
                    self.number(), self.text()
        if (more := next(self._found, None)) is not None:
            line = self._text.count("\n", 0, more.start()) + 1
            raise InputError("there are more intervals or tiers than the file's counts say.", line=line)

    def _interval(self) -> Word:
        start, end, text = self.number(), self.number(), self.text()
        if end < start or (start < -0.01 and text.strip()):
            raise InputError(f"the interval {text[:40]!r} cannot run from {start:g} to {end:g} s.")
        return Word(text, max(start, 0), max(end, 0))
