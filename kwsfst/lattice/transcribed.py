"""The lattice of a transcript, which also has its words as they were written."""

from dataclasses import dataclass, fields

from kwsfst.lattice.lattice import Lattice, TimedWord
from kwsfst.values.transcript import Written


@dataclass(frozen=True, eq=False)
class Transcribed(Lattice):
    """If this is speech that overlaps another utterance, it lies `within` the one of that name."""

    written: Written | None = None
    within: str = ""

    def best_words(self) -> list[TimedWord]:
        """An unknown word of no length only keeps two speakers' words apart."""
        return [word for word in super().best_words() if word.start < word.end or word.word != "<unk>"]


def with_text(lattice: Lattice, written: Written | None, within: str) -> Lattice:
    if not written and not within:
        return lattice
    own = {field.name: getattr(lattice, field.name) for field in fields(Lattice)}
    return Transcribed(**own, written=written, within=within)


def written_of(lattice: Lattice) -> Written | None:
    return lattice.written if isinstance(lattice, Transcribed) else None


def within_of(lattice: Lattice) -> str:
    return lattice.within if isinstance(lattice, Transcribed) else ""
