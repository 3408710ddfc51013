"""Kaldi's names for where tables are read and written, such as `ark,t:-` and `ark:gzip -cd lat.1.gz |`."""

import re
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, NamedTuple, cast

from kwsfst.errors import InputError
from kwsfst.formats import text
from kwsfst.runtime.output import replacing

_FLAGS = frozenset("ark scp b t f nf o no s ns cs ncs p np bg".split())
_OFFSET = re.compile(r"(.+):(\d{1,18})")
_NOT_RUN = "this is a shell command. Pass --allow-commands to run it. A gzipped file needs none: just name it."


class Specifier(NamedTuple):
    """`place` is a file, `file:offset`, `-`, or a command with a `|` at one end."""

    flags: frozenset[str]
    place: str

    @property
    def permissive(self) -> bool:
        """Whether an entry that cannot be read is passed over."""
        return "p" in self.flags and "np" not in self.flags

    @classmethod
    def parse(cls, spec: str) -> "Specifier | None":
        prefix, colon, place = spec.partition(":")
        flags = frozenset(flag.strip() for flag in prefix.split(","))
        return cls(flags, place.strip() or "-") if colon and flags <= _FLAGS and flags & {"ark", "scp"} else None

    @classmethod
    def of(cls, spec: str) -> "Specifier":
        if (specifier := cls.parse(spec)) is None:
            raise InputError(f"{spec!r} is not a Kaldi specifier. Write, for instance, ark:{spec} or ark,t:-")
        return specifier


def is_command(place: str) -> bool:
    return place.endswith("|")


def check_allowed(place: str, allow_commands: bool) -> None:
    if is_command(place) and not allow_commands:
        raise InputError(_NOT_RUN, place)


def split_offset(place: str) -> tuple[str, int]:
    found = _OFFSET.fullmatch(place)
    return (found[1], int(found[2])) if found else (place, 0)


@contextmanager
def reading(place: str, allow_commands: bool = False) -> Iterator[BinaryIO]:
    """The bytes at a place, decompressed if need be. A command that fails is an error."""
    check_allowed(place, allow_commands)
    if place == "-":
        yield text.unpack(sys.stdin.buffer, "standard input")
    elif is_command(place):
        with subprocess.Popen(place[:-1], shell=True, stdout=subprocess.PIPE) as process:
            pipe = cast(BinaryIO, process.stdout)
            yield text.unpack(pipe, place)
            unread = pipe.read(1)
        # A command dies when its reader stops early, and that is no fault of its own.
        if process.returncode and not unread:
            raise InputError(f"the command failed with status {process.returncode}.", place)
    else:
        name, offset = split_offset(place)
        with text.open_binary(name) as file:
            if offset:
                if not file.seekable():
                    raise InputError("an offset cannot point into a compressed file. Unpack it first.", place)
                file.seek(offset)
            yield file


@contextmanager
def writing(place: str) -> Iterator[BinaryIO]:
    """A file, standard output, or the input of a command."""
    if place == "-":
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
    elif place.startswith("|"):
        with subprocess.Popen(place[1:], shell=True, stdin=subprocess.PIPE) as process:
            yield cast(BinaryIO, process.stdin)
        if process.returncode:
            raise InputError(f"the command failed with status {process.returncode}.", place)
    else:
        with replacing(place) as file:
            yield file


def script_entries(content: str, name: str) -> list[tuple[str, str]]:
    """The keys and places of a script file. Kaldi's paths start at the recipe's folder, which may be above it."""
    entries, found = [], {}
    for number, line in text.numbered_lines(content):
        fields = line.split(None, 1)
        if len(fields) < 2:
            raise InputError("expected a key and where its entry is, such as: utt1 lat.1.ark:17", name, line=number)
        key, place = fields
        file = split_offset(place)[0]
        if file not in found and not is_command(place):
            candidates = [Path(file), *(folder / file for folder in Path(name).absolute().parents)]
            found[file] = str(next((path for path in candidates if _is_file(path)), file))
        entries.append((key, found.get(file, file) + place[len(file) :]))
    return entries


def _is_file(path: Path) -> bool:
    try:
        return path.is_file()
    except OSError:
        return False
