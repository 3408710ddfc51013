"""Tells a file's format from its first bytes."""

import re

from kwsfst.formats.text import glimpse
from kwsfst.formats.transcripts.ctm_columns import header_of

HEAD = 1 << 16

_NUMBER = r"[-+]?(?:\d+(?:[.,]\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
_GAP = r"""(?:"?[ \t]*[,;][ \t]*"?|"?[^\S\n]+"?)"""
_FIELD = r"[^\s,;]+"

# Each is the module that reads the format, and what its first lines look like. The first to match is taken.
_PATTERNS = {
    "subtitles": r"\AWEBVTT|^\d+:\d\d(:\d\d)?[.,]\d+ *--> *\d|^\[\d+:\d\d[:.\d]* *--> *\d",
    "json_output": r"""\A(\{\s*["}]|\[\s*(\[\s*[-\d\[N]|[{\]]))""",
    "slf": r"^(VERSION|V|UTTERANCE)=\S|^(N|NODES)=\s*\d+\s+(L|LINKS)=|^[IJ]=\s*\d+\s+\w+=",
    "nbest": r"\ANBestList\d",
    "mesh": r"^numaligns \d+\s*$",
}
_CTM = re.compile(rf'"?{_FIELD}{_GAP}{_FIELD}{_GAP}({_NUMBER}{_GAP}{_NUMBER}{_GAP}\S|\*{_GAP}\*{_GAP}<ALT)')
_ARC = re.compile(r"\d+\s+\d+\s+\S+(\s+\S+){0,2}")
_FINAL = re.compile(rf"\d+(\s+({_NUMBER}|Infinity))?")
_NO_TIMES = "It has no times, so its words cannot be placed. "
_REFUSALS = {
    r"\AFrames \d+$": "this is Sphinx's own lattice format, not SLF, and it has no language scores or posteriors. "
    "Decode again with -outlatfmt htk.",
    r"^\\data\\": "this is an ARPA language model, not a recogniser's output.",
    r"\A<(\?xml|kw|ecf|term|std)": "this is XML. Terms go to `kwsfst search --kwlist`, and hits to `kwsfst score`.",
    r"^(LEXEME|SPEAKER|SPKR-INFO)\s": "this is an RTTM reference. It goes to `kwsfst score --rttm`.",
    r"^\S+ \S+ \S+ \d+\.\d+ \d+\.\d+ [^\d\s]": "this is an STM reference, not a recogniser's output.",
    rf"\A(\S+\s+)?({_NUMBER}\s+){{3,}}\|?\s*[^\W\d]": f"this is an N-best list. {_NO_TIMES}Index its lattice instead.",
}


def _lines(start: bytes) -> list[str]:
    lines = glimpse(start).split("\n")
    if len(start) >= HEAD and len(lines) > 1:
        del lines[-1]
    return [line[:400].strip() for line in lines if line.strip() and not line.lstrip().startswith(("#", ";;"))]


def _is_fst(lines: list[str]) -> bool:
    """Arcs and final states. A CTM may have numbers in the same places, but has no line of one or two fields."""
    if not _ARC.fullmatch(lines[0]) or "," in lines[0]:
        return False
    arcs = [line.split() for line in lines if _ARC.fullmatch(line)]
    finals = sum(bool(_FINAL.fullmatch(line)) for line in lines)
    timed = all(len(arc) == 5 and re.fullmatch(r"\d*\.\d+", arc[2]) for arc in arcs)
    return len(arcs) + finals >= 0.9 * len(lines) and not timed


def format_of(start: bytes) -> str | None:
    """The module of `kwsfst.formats` that reads a file that starts so. Kaldi's formats and audio give None."""
    if start.startswith((b"\x93NUMPY", b"PK\x03\x04")):
        return "ctc" if start[0] == 0x93 or b".npy" in start[:300] else None
    lines = _lines(start)
    if not lines or "\0" in lines[0]:
        return None
    if _is_fst(lines[:500]):
        return "fst"
    # Kaldi's text lattices start with a key on its own line, and its sausages with a key and a bracket.
    if re.fullmatch(r"\S+\s+\[.*", lines[0]) and not lines[0].startswith(("{", "[")):
        return None
    if (
        len(lines) > 1
        and _ARC.fullmatch(lines[1])
        and re.search(r"\s\S*\d,[-\d]\S*$|^\d+\s+\d+\s+\S+(\s+\d+)?$", lines[1])
    ):
        return None
    top = "\n".join(lines[:12])
    for name, pattern in _PATTERNS.items():
        if re.search(pattern, top, re.MULTILINE):
            return name
    if any(map(header_of, lines[:4])):
        return "ctm"
    rows = [line for line in lines[:12] if line.strip(",; \t")]
    is_ctm = 2 * sum(bool(_CTM.match(line)) for line in rows) >= len(rows) > 0 and not top.startswith("Frames ")
    return "ctm" if is_ctm and not _is_other_table(rows) else None


def _is_other_table(lines: list[str]) -> bool:
    """Whether rows with a CTM's numbers are an STM, an RTTM, Kaldi's hits, a lexicon of ids or an N-best list."""
    rows = [line.split() for line in lines[-8:]]
    return (
        sum(len(row) > 8 for row in rows) * 2 > len(rows)
        or any(row[0] in ("LEXEME", "SPEAKER", "SPKR-INFO") for row in rows)
        or all(
            len(row) > 4 and all(re.fullmatch(_NUMBER, row[i]) for i in (1, 2, 3, 4)) and "." not in row[2]
            for row in rows
        )
        or all(len(row) > 4 and re.fullmatch(r"-?\d+\.\d+(e-?\d+)?", row[4]) for row in rows)
    )


def why_not(start: bytes) -> str:
    """Why a file that no reader knows cannot be indexed."""
    lines = _lines(start)
    if not start.strip():
        return "the file is empty. If a decoder wrote it, see that job's log."
    if start.startswith(b"\xd6\xfd\xb2\x7e"):
        return "this is a binary FST. If it is a lattice, index the output of fstprint, or a pynini.Fst in Python."
    if start[4:8] == b"ftyp" or start.startswith(b"\x1aE\xdf\xa3"):
        return "MP4, M4A and WebM cannot be decoded. Convert it first: ffmpeg -i FILE -ar 16000 OUT.flac"
    for pattern, cause in _REFUSALS.items():
        if re.search(pattern, "\n".join(lines[:100]), re.MULTILINE):
            return cause
    return (
        "unknown format. kwsfst reads Kaldi lattices and decode folders, HTK SLF, CTM, timed N-best lists, word "
        "meshes, OpenFst and k2 text, Whisper JSON, SRT, WebVTT, CTC posteriors and audio. See docs/formats.md."
    )
