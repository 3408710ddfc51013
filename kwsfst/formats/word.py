"""The text of a Word document (.docx), which is how Teams offers a meeting's transcript."""

import html
import re
from pathlib import Path

from kwsfst.formats.zips import DAMAGE, open_zip, read_member

_BODY = "word/document.xml"
_CONTENT = re.compile(r"<w:t(?: [^<>]{0,100})?>([^<]*)|<w:(tab) ?/>|<w:br\b|</w:p>")


def document_text(path: Path) -> str | None:
    """A line for each paragraph and break. Other zip files have none, nor have documents with tables."""
    try:
        with open_zip(path, path) as archive:
            body = read_member(archive, _BODY).decode()
    except (*DAMAGE, KeyError, OSError):
        return None
    if "<w:tbl>" in body:
        return None
    parts = ("\t" if found[2] else "\n" if found[1] is None else found[1] for found in _CONTENT.finditer(body))
    return html.unescape("".join(parts))
