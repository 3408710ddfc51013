"""XML in and out. No entity is ever expanded or fetched, and users' text stays text."""

import re
from collections.abc import Callable
from os import PathLike
from xml.parsers import expat

from kwsfst.errors import InputError
from kwsfst.formats.text import decode, read_bytes

Attributes = dict[str, str]

# In the XML declaration, or on a kwlist's root element.
_DECLARED = re.compile(rb"""<(?:\?xml|kwlist)\s[^>]*?\bencoding\s*=\s*["']([\w.-]+)["']""")
_FORBIDDEN = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_ESCAPES = str.maketrans(
    {"&": "&amp;", "<": "&lt;", ">": "&gt;", '"': "&quot;", "\t": "&#9;", "\n": "&#10;", "\r": "&#13;"}
)


def legacy_encoding(name: str) -> str | None:
    """Python's name for a declared encoding. None for Unicode's own, which the bytes themselves show."""
    name = name.lower()
    if not name or name.startswith("utf"):
        return None
    return "gb18030" if name.startswith("gb2312") else name


def read_xml_text(path: str | PathLike[str], encoding: str | None = None) -> str:
    """The file's text, in the encoding that it declares unless one is given."""
    return xml_text(read_bytes(path), path, encoding)


def xml_text(data: bytes, path: str | PathLike[str], encoding: str | None = None) -> str:
    if encoding is None and (declared := _DECLARED.search(data, 0, 4096)):
        encoding = legacy_encoding(declared[1].decode())
    try:
        return decode(data, encoding, path)
    except InputError as error:
        raise error.at(path) from None


def parse_xml(
    text: str,
    path: str | PathLike[str],
    root: str,
    start: Callable[[str, Attributes, int], None],
    end: Callable[[str, str], None] | None = None,
) -> Attributes:
    """Streams a document whose root element is `root`, and returns that element's attributes.

    Each element inside goes to `start` with its attributes and line, and to `end` with the text since the
    last tag. An InputError from either is given its file and line.
    """
    parser = expat.ParserCreate()
    parser.buffer_text = True
    header: Attributes = {}
    pieces: list[str] = []
    # Editors and here-documents leave blank lines before the declaration, where XML allows none.
    body = text.lstrip()
    skipped = text.count("\n", 0, len(text) - len(body))

    def doctype(name: str, system: str | None, public: str | None, internal: bool) -> None:
        if system or public or internal:
            raise InputError("this file has a DOCTYPE, and XML entities are never expanded or fetched. Remove it.")

    def first(name: str, attributes: Attributes) -> None:
        if name != root:
            raise InputError(f"expected <{root}>, but this file holds <{name}>. Check the order of the files.")
        header.update(attributes)
        parser.StartElementHandler = opened

    def opened(name: str, attributes: Attributes) -> None:
        pieces.clear()
        start(name, attributes, parser.CurrentLineNumber + skipped)

    def closed(name: str) -> None:
        assert end is not None
        end(name, "".join(pieces))
        pieces.clear()

    parser.StartDoctypeDeclHandler = doctype
    parser.StartElementHandler = first
    if end is not None:
        parser.CharacterDataHandler = pieces.append
        parser.EndElementHandler = closed
    if not body:
        raise InputError(f"the file is empty, where <{root}> was expected.", path)
    try:
        parser.Parse(body, True)
    except expat.ExpatError as error:
        raise InputError(
            f"malformed XML at column {error.offset + 1}: {expat.ErrorString(error.code)}. "
            "Check that the file is complete, and that & and < in text are written &amp; and &lt;.",
            path,
            line=error.lineno + skipped,
        ) from None
    except InputError as error:
        raise InputError(error.cause, path, line=error.line or parser.CurrentLineNumber + skipped) from None
    return header


def escape(text: str) -> str:
    """`text` as it is written in an element or between double quotes."""
    if _FORBIDDEN.search(text):
        raise InputError(f"{text!r} holds a control character, which XML cannot carry. Remove it, or use JSON Lines.")
    return text.translate(_ESCAPES)
