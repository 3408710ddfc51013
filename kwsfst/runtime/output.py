"""Files that are written whole or not at all."""

import errno
import io
import os
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import BinaryIO, TextIO


@contextmanager
def replacing(path: str | PathLike[str]) -> Iterator[BinaryIO]:
    """A file to write, which takes the place of `path` only if the block ends without an error.

    A link is followed, and the old file's permissions are kept. A pipe or a device is written directly.
    """
    target = Path(os.path.realpath(path))
    pending = target.with_name(f".{target.name[:40]}.{os.urandom(4).hex()}.part")
    try:
        if _is_stream(path):
            with open(path, "wb") as file:
                yield file
        elif target.exists() and not os.access(target, os.W_OK):
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
        elif target.exists() and not os.access(target.parent, os.W_OK):
            # Nothing can be put beside it, so the old file is at least kept until the new one is ready.
            yield (held := io.BytesIO())
            target.write_bytes(held.getvalue())
        else:
            with _renamed(pending, target) as file:
                yield file
    except OSError as error:
        if error.errno and error.filename in (None, str(pending), str(target)):
            raise OSError(error.errno, error.strerror, os.fspath(path)) from None
        raise


@contextmanager
def replacing_text(path: str | PathLike[str] | None) -> Iterator[TextIO]:
    """The same for UTF-8 text. With no path, it is standard output."""
    if path is None:
        yield sys.stdout
        return
    with replacing(path) as file:
        text = io.TextIOWrapper(file, encoding="utf-8", errors="surrogateescape", newline="")
        try:
            yield text
        finally:
            text.detach()


def replace_with(path: str | PathLike[str], content: bytes) -> None:
    with replacing(path) as file:
        file.write(content)


def _is_stream(path: str | PathLike[str]) -> bool:
    """/dev/stdout may lead to an ordinary file, but the shell holds that one open."""
    descriptor = os.path.abspath(path).startswith(("/dev/std", "/dev/fd/", "/proc/"))
    return descriptor or os.path.exists(path) and not os.path.isfile(path)


@contextmanager
def _renamed(pending: Path, target: Path) -> Iterator[BinaryIO]:
    try:
        with open(pending, "xb") as file:
            if replaces := target.exists():
                pending.chmod(stat.S_IMODE(target.stat().st_mode))
            yield file
            if replaces:
                file.flush()
                os.fsync(file.fileno())
        os.replace(pending, target)
    finally:
        pending.unlink(missing_ok=True)
