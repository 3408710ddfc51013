"""JSON from recognisers: one document or a stream of them, from Whisper, Vosk or a CTC model."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from kwsfst.errors import InputError
from kwsfst.formats import ctc
from kwsfst.formats.source import ReadOptions
from kwsfst.formats.text import decode, read_bytes, stem
from kwsfst.formats.transcripts import nbest, whisper
from kwsfst.formats.transcripts.transcript import transcript
from kwsfst.lattice.lattice import Lattice
from kwsfst.lattice.origin import Origin

# Parsed JSON takes about ten times its size in memory.
LARGEST_JSON = 256 << 20

_SPACE = re.compile(r"\s*")


def documents(path: Path, encoding: str | None) -> list[Any]:
    data = read_bytes(path, LARGEST_JSON)
    # whisper.cpp cuts tokens in the middle of characters. Their bytes are kept until the tokens are joined.
    text = data.decode("utf-8-sig", "surrogateescape") if b'"transcription"' in data else decode(data, encoding, path)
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


def read(path: Path, options: ReadOptions) -> Iterator[Lattice]:
    found = documents(path, options.encoding)
    if len(found) == 1 and (matrix := ctc.in_json(found[0])):
        yield ctc.lattice(*matrix, stem(path), path, options).replace(origin=Origin("ctc"))
        return
    records = found[0] if len(found) == 1 and isinstance(found[0], list) else found
    if not all(isinstance(record, dict) for record in records):
        raise InputError("this JSON is not Whisper's or Vosk's output, or a CTC matrix.", path)
    is_vosk = any("alternatives" in r or "partial" in r or isinstance(r.get("result"), list) for r in records)
    items = nbest.vosk(records, options) if is_vosk else whisper.words(records)
    yield transcript(items, utterance=stem(path))
