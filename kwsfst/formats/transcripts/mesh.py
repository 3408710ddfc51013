"""SRILM's word meshes (confusion networks), whose `info` lines give the times."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from kwsfst.errors import InputError
from kwsfst.formats.input_file import InputFile
from kwsfst.formats.rows import number
from kwsfst.formats.text import numbered_lines, stem
from kwsfst.formats.transcripts.chains import chain_lattice
from kwsfst.formats.transcripts.nbest import SRILM_PAUSES
from kwsfst.lattice.lattice import Lattice
from kwsfst.runtime.arrays import Seconds
from kwsfst.values.transcript import Choice, Word


@dataclass
class _Mesh:
    name: str
    size: float | None = None
    total: float = 1.0
    bins: dict[float, dict[str, float]] = field(default_factory=dict)
    times: dict[tuple[float, str], tuple[Seconds, Seconds]] = field(default_factory=dict)

    def take(self, kind: str, fields: list[str]) -> None:
        if kind == "numaligns" and len(fields) == 1:
            self.size = number(fields[0], "numaligns")
        elif kind == "posterior" and len(fields) == 1:
            self.total = number(fields[0], "the posterior")
        elif kind == "align" and len(fields) % 2:
            posteriors = [number(value, "a posterior") for value in fields[2::2]]
            if min(posteriors, default=0) < 0:
                raise InputError("a posterior is negative.")
            self.bins[number(fields[0], "the position")] = dict(zip(fields[1::2], posteriors, strict=True))
        elif kind == "info" and len(fields) >= 4:
            start, length = number(fields[2], "the start"), number(fields[3], "the duration")
            if start >= 0 and length >= 0:
                self.times[number(fields[0], "the position"), fields[1]] = start, start + length
        elif kind not in ("reference", "hyps", "time"):
            raise InputError(f"a word mesh has no `{kind[:20]}` line with {len(fields)} fields.")

    def _choice(self, position: float) -> Choice | None:
        """A bin takes the times of its likeliest word."""
        posteriors = self.bins[position]
        total = max(self.total, sum(posteriors.values()), 1e-30)
        words = sorted((word for word in posteriors if word not in SRILM_PAUSES), key=lambda word: -posteriors[word])
        if not words:
            return None
        timed = [self.times[position, word] for word in words if (position, word) in self.times]
        if not timed:
            raise InputError(
                f"{words[0]!r} has no `info` line with its times, so it cannot be placed. "
                "Write the mesh with lattice-tool -acoustic-mesh."
            )
        branches = [(posteriors[w] / total, [Word(w, *self.times.get((position, w), timed[0]))]) for w in words]
        nothing = sum(p for word, p in posteriors.items() if word in SRILM_PAUSES) / total
        return Choice(*timed[0], [*branches, (nothing, [])] if nothing else branches)

    def lattice(self) -> Lattice:
        if self.size is None or len(self.bins) < self.size:
            raise InputError(f"there are {len(self.bins)} `align` lines, fewer than promised. Is the file cut short?")
        choices = [choice for position in sorted(self.bins) if (choice := self._choice(position))]
        likely = [sum(p for p, words in choice.branches if words) >= 0.5 for choice in choices]
        # A bin that is probably empty gives way to its neighbours, so that the words that were said keep their times.
        limit = float("inf")
        for i in reversed(range(len(choices))):
            start, end, branches = choices[i]
            limit = start if likely[i] else limit
            choices[i] = choices[i] if likely[i] else Choice(min(start, limit), min(end, limit), branches)
        earliest = 0.0
        for i, (start, end, branches) in enumerate(choices):
            start = max(start if likely[i] else max(start, earliest), choices[i - 1].start if i else 0)
            choices[i], earliest = Choice(start, max(start, end), branches), end if likely[i] else earliest
        return chain_lattice(choices, any_case=False, utterance=self.name)


def recognises(file: InputFile) -> bool:
    return file.begins(r"^numaligns \d+\s*$")


def read(file: InputFile) -> Iterator[Lattice | InputError]:
    meshes = [_Mesh(file.name)]
    for line, text in numbered_lines(file.text()):
        kind, *fields = text.split()
        if kind in ("name", "numaligns") and meshes[-1].size is not None:
            meshes.append(_Mesh(f"{file.name}-{len(meshes) + 1}"))
        try:
            if kind == "name":
                meshes[-1].name = stem(" ".join(fields)) if "/" in text else " ".join(fields) or meshes[-1].name
            elif not kind.startswith("#"):
                meshes[-1].take(kind, fields)
        except InputError as error:
            raise InputError(error.cause, file.path, line=line) from None
    for mesh in meshes:
        try:
            yield mesh.lattice()
        except InputError as error:
            yield error.at(file.path, mesh.name)
