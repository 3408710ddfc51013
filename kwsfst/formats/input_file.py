"""A file that a reader is shown, with the views of it that readers share."""

import json
import re
from copy import copy
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, TypeAlias

from kwsfst.errors import InputError
from kwsfst.formats.source import ReadOptions
from kwsfst.formats.text import decode, glimpse, open_binary, read_bytes, read_text

Record: TypeAlias = dict[str, Any]

HEAD = 1 << 16
# Parsed JSON and XML take about ten times their size in memory.
LARGEST_DOCUMENT = 256 << 20
_MOST_FIELDS = 50
_LISTS_OF_SPEECH = "captions cues data entries output result results sentences subtitles transcript utterances".split()

_JSON = re.compile(r"""\{\s*["}]|\[\s*(\[\s*[-\d\[N]|[{\]])""")
_SPACE = re.compile(r"\s*")
_DECIMAL_COMMA = re.compile(r'("\s*:\s*-?\d+),(?=\d)')


@dataclass
class InputFile:
    """`name` is for the speech in it, where the file itself gives none. `faults` are those that were mended."""

    path: Path
    name: str
    options: ReadOptions = ReadOptions()
    faults: list[str] = field(default_factory=list)

    @cached_property
    def start(self) -> bytes:
        """The first bytes, unpacked. Damage further on is for the reader to report."""
        start = b""
        with open_binary(self.path) as file:
            try:
                while len(start) < HEAD and (more := file.read(4096)):
                    start += more
            except InputError:
                if not start:
                    raise
        return start

    @cached_property
    def lines(self) -> list[str]:
        """The beginnings of the first lines, without blanks and comments. A binary file has none."""
        start = self.start if self._document is None else self._document.encode()[:HEAD]
        lines = glimpse(start).split("\n")
        if len(start) >= HEAD and len(lines) > 1:
            del lines[-1]
        lines = [line.strip()[:400] for line in lines if line.strip() and not line.lstrip().startswith(("#", ";;"))]
        return [] if lines and "\0" in lines[0] else lines

    def begins(self, pattern: str) -> bool:
        """Whether a regular expression occurs in the first dozen lines."""
        return bool(re.search(pattern, "\n".join(self.lines[:12]), re.MULTILINE))

    def text(self) -> str:
        if self._document is not None:
            return decode(self._document.encode(), path=self.path)
        return read_text(self.path, self.options.encoding)

    @cached_property
    def _document(self) -> str | None:
        """The text, if this is a Word document."""
        if not self.start.startswith(b"PK\x03\x04") or b".npy" in self.start[:300]:
            return None
        from kwsfst.formats.word import document_text

        return document_text(self.path)

    @cached_property
    def is_json(self) -> bool:
        return bool(_JSON.match("\n".join(self.lines[:12])))

    @cached_property
    def documents(self) -> list[Any]:
        """The JSON values in the file, one after another. A file that is not JSON has none."""
        if not self.is_json:
            return []
        data = read_bytes(self.path, LARGEST_DOCUMENT)
        # whisper.cpp cuts tokens in the middle of characters. Their bytes are kept until the tokens are joined.
        cut = (b'"transcription"' in data or b'"t_dtw"' in data) and not self.options.encoding
        text = data.decode("utf-8-sig", "surrogateescape") if cut else decode(data, self.options.encoding, self.path)
        try:
            return _documents(text, self.path)
        except InputError:
            if not _DECIMAL_COMMA.search(text):
                raise
        self.faults.append("its numbers have decimal commas, as some locales write them. They are read as points.")
        return _documents(_DECIMAL_COMMA.sub(r"\1.", text), self.path)

    @cached_property
    def records(self) -> list[Record]:
        """The JSON objects in the file, whether they are in one list or follow each other."""
        found = self.documents
        listed = found[0] if len(found) == 1 and isinstance(found[0], list) else found
        return listed if all(isinstance(record, dict) for record in listed) else []

    @property
    def record(self) -> Record:
        """The first of `records`, or an empty object."""
        return self.records[0] if self.records else {}

    def enclosed(self) -> list["InputFile"]:
        """Each object in the file's one object, and each list that may be of speech, as if it were the whole file."""
        files = []
        for key, value in self.record.items() if len(self.records) == 1 and len(self.record) <= _MOST_FIELDS else ():
            if value and (isinstance(value, dict) or isinstance(value, list) and key in _LISTS_OF_SPEECH):
                files.append(file := copy(self))
                file.documents = [value]
                del file.records
        return files


def _documents(text: str, path: Path) -> list[Any]:
    decoder, found, at = json.JSONDecoder(strict=False), [], 0
    try:
        while (at := _SPACE.match(text, at).end()) < len(text):  # type: ignore[union-attr]
            document, at = decoder.raw_decode(text, at)
            found.append(document)
    except json.JSONDecodeError as error:
        raise InputError(f"not valid JSON ({error.msg}). Is the file cut short?", path, line=error.lineno) from None
    except (RecursionError, ValueError):
        raise InputError("the JSON is nested too deeply, or holds a number that is too long.", path) from None
    return found
