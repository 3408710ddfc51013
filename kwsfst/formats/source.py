"""What every reader of recogniser output is given, and what it gives back."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from kwsfst.errors import InputError
from kwsfst.runtime.arrays import Seconds

if TYPE_CHECKING:
    from kwsfst.lattice.lattice import Lattice


@dataclass(frozen=True)
class ReadOptions:
    """How to read lattices. None means what the input itself says, or else the format's usual value."""

    words: Path | None = None
    lexicon: Path | None = None
    unit: str = "word"
    encoding: str | None = None
    acoustic_scale: float | None = None
    lm_scale: float | None = None
    word_penalty: float | None = None
    beam: float | None = None
    frame_shift: Seconds | None = None
    segments: Path | None = None
    reco2file_and_channel: Path | None = None
    utt2dur: Path | None = None
    utt2spk: Path | None = None
    kaldi_model: Path | None = None
    word_boundary: Path | None = None
    align_lexicon: Path | None = None
    tokens: Path | None = None
    node_times: str | None = None
    recogniser: tuple[str, ...] = ()
    language: str | None = None
    device: str = "cpu"
    phone_loop: bool = False
    allow_commands: bool = False
    voice_detector: str | None = None
    subtitles: bool = False


@dataclass(frozen=True)
class Part:
    """A share of the input that one worker reads on its own. It can be pickled, unless it is `local`.

    `read` yields each lattice, or the error in its place, and goes on where the format allows. `size` is the
    bytes on disk, and `work` weighs their cost against those of a gzipped archive. Standard input and objects in
    memory are `local`. A part that is `refused` is already known to hold only an error. `recording` is the name
    that a file gives to speech that does not name itself. Kaldi's archives have none.
    """

    name: str
    size: int
    read: Callable[[], Iterable["Lattice | InputError"]]
    local: bool = False
    work: float = 1.0
    refused: bool = False
    recording: str = ""


def refusal(error: InputError) -> Part:
    """A part that holds only an error, so that the build either stops at it or skips it."""
    return Part(str(error.file), 0, partial(list, [error]), refused=True)


@dataclass
class Source:
    """Lattices that are read on demand, and what was found beside them.

    `audio` maps recordings to their files. `recogniser` is the first of those that decode them, if any does.
    `encoding` is the one given for text files, the lexicon among them. `present` counts the lattices of files that
    were left out because the index has them.
    """

    parts: list[Part] = field(default_factory=list)
    lexicon: Path | None = None
    audio: dict[str, str] = field(default_factory=dict)
    recogniser: str | None = None
    encoding: str | None = None
    present: int = 0

    def __iter__(self) -> Iterator["Lattice"]:
        for part in self.parts:
            for lattice in part.read():
                if isinstance(lattice, InputError):
                    raise lattice.at(part.name)
                yield lattice
