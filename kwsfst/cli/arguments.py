"""Checks and conversions of arguments that several commands share."""

import os
from collections.abc import Iterable
from pathlib import Path

from kwsfst.errors import InputError


def check_outputs(outputs: Iterable[Path | None], inputs: Iterable[Path | None] = ()) -> None:
    """Refuse, before any work, an output that cannot be written or that would replace an input."""
    taken = {os.path.realpath(path) for path in inputs if path and path.is_file()}
    for path in filter(None, outputs):
        if os.path.realpath(path) in taken:
            raise InputError("this command already reads or writes that file. Give the output another name.", path)
        if not path.absolute().parent.is_dir():
            raise InputError("its folder does not exist.", path)
        taken.add(os.path.realpath(path))


def file_or_none(output: Path | None) -> Path | None:
    """None for standard output, which `-` names too."""
    return None if output == Path("-") else output


def time_of(text: str, flag: str) -> float:
    """Seconds, from a number or from a time as the table of hits shows it."""
    try:
        fields = [float(field) for field in text.split(":")]
    except ValueError:
        fields = []
    if not 0 < len(fields) <= 3 or "-" in text.lower().replace("e-", ""):
        raise InputError(f"{flag} takes seconds or a time, such as 90 or 1:30, not {text!r}.")
    return sum(field * 60**power for power, field in enumerate(reversed(fields)))
