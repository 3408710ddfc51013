"""Files sent by byte ranges (RFC 9110, section 14), so that a player can seek without loading them whole."""

import os
import re
import struct
from collections.abc import AsyncIterator, Callable
from typing import NamedTuple

import anyio
import numpy as np
from fastapi import HTTPException, Request, Response
from fastapi.responses import StreamingResponse

from kwsfst.audio.media import Media, read_audio
from kwsfst.runtime.arrays import Array

_RANGE = re.compile(r"bytes=(\d{0,18})-(\d{0,18})")
# The first block is small, so that playing starts at once.
_FIRST_BLOCK, _BLOCK = 1 << 17, 1 << 20
_WAV_HEADER = struct.Struct("<4sI4s4sIHHIIHH4sI")
_LARGEST_WAV = 2**31 - 1 - _WAV_HEADER.size


class Content(NamedTuple):
    """`read` gives the bytes from one offset up to another."""

    size: int
    type: str
    read: Callable[[int, int], bytes]


def of_file(path: str, type: str) -> Content:
    def read(begin: int, end: int) -> bytes:
        with open(path, "rb") as file:
            file.seek(begin)
            return file.read(end - begin)

    return Content(os.path.getsize(path), type, read)


def wav_header(frames: int, rate: int) -> bytes:
    """For one channel of 16 bits."""
    return _WAV_HEADER.pack(
        b"RIFF", 36 + 2 * frames, b"WAVE", b"fmt ", 16, 1, 1, rate, 2 * rate, 2, 16, b"data", 2 * frames
    )


def pcm(samples: Array) -> bytes:
    return np.rint(samples * 32768).clip(-32768, 32767).astype("<i2").tobytes()


def as_wav(entry: str, media: Media, allow_commands: bool) -> Content:
    """Any recording as a WAV file that is never written: a byte's offset tells its time, and only that is decoded."""
    rate = next((rate for rate in (min(media.rate, 48000), 16000) if 2 * rate * media.duration < _LARGEST_WAV), 8000)
    frames = min(round(media.duration * rate), _LARGEST_WAV // 2)
    header = wav_header(frames, rate)

    def read(begin: int, end: int) -> bytes:
        low, high = max(begin - len(header), 0), max(end - len(header), 0)
        # A resampler needs a run-up and a run-out, or each block would begin with a click.
        first, last = max(low // 2 - rate // 10, 0), high // 2 + rate // 10
        data = pcm(read_audio(entry, None, rate, first / rate, last / rate, allow_commands))
        return header[begin:end] + data[low - 2 * first : high - 2 * first].ljust(high - low, b"\0")

    return Content(len(header) + 2 * frames, "audio/wav", read)


def ranged(request: Request, content: Content) -> Response:
    """One range, or the whole: a server may ignore any other kind of Range header."""
    begin, end, status, headers = 0, content.size, 200, {"Accept-Ranges": "bytes"}
    asked = _RANGE.fullmatch(request.headers.get("range", "").strip())
    if asked and any(asked.groups()):
        first, last = asked.groups()
        begin = int(first) if first else max(end - int(last), 0)
        end = min(int(last) + 1, end) if first and last else end
        if begin >= end:
            raise HTTPException(416, "the range lies outside the file.", {"Content-Range": f"bytes */{content.size}"})
        status, headers["Content-Range"] = 206, f"bytes {begin}-{end - 1}/{content.size}"

    async def blocks() -> AsyncIterator[bytes]:
        at, size = begin, _FIRST_BLOCK
        # Some servers let an answer be sent on to a client that has gone.
        while at < end and not await request.is_disconnected():
            yield await anyio.to_thread.run_sync(content.read, at, min(at + size, end))
            at, size = at + size, min(2 * size, _BLOCK)

    return StreamingResponse(blocks(), status, headers | {"Content-Length": str(end - begin)}, content.type)
