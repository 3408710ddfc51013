"""Why a file that no reader knows cannot be indexed."""

import re

from kwsfst.formats.input_file import InputFile

_NUMBER = r"[-+]?(?:\d+(?:[.,]\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
_NO_TIMES = "It has no times, so its words cannot be placed. "
_REFUSALS = {
    r"\AFrames \d+$": "this is Sphinx's own lattice format, not SLF, and it has no language scores or posteriors. "
    "Decode again with -outlatfmt htk.",
    r"\A\[Script Info\]": "these are SubStation (ASS) subtitles. Convert them with `ffmpeg -i NAME.ass NAME.srt`.",
    r"\A\[?\{'\w+': ": "this is a result as Python prints it, which is not JSON. Save it with json.dump.",
    r"^\\data\\": "this is an ARPA language model, not a recogniser's output.",
    r"\A<(\?xml|kw|ecf|term|std)": "this XML is not TTML or ELAN's. "
    "Terms go to `kwsfst search --kwlist`, and hits to `kwsfst score`.",
    r"^(LEXEME|SPEAKER|SPKR-INFO)\s": "this is an RTTM reference. It goes to `kwsfst score --rttm`.",
    r"^\S+ \S+ \S+ \d+\.\d+ \d+\.\d+ [^\d\s]": "this is an STM reference, not a recogniser's output.",
    rf"\A(\S+\s+)?({_NUMBER}\s+){{3,}}\|?\s*[^\W\d]": f"this is an N-best list. {_NO_TIMES}Index its lattice instead.",
}


def why_not(file: InputFile) -> str:
    if not file.start.strip():
        return "the file is empty. If a decoder wrote it, see that job's log."
    if file.start.startswith(b"\xd6\xfd\xb2\x7e"):
        return "this is a binary FST. If it is a lattice, index the output of fstprint, or a pynini.Fst in Python."
    if file.start.startswith(b"ooBinaryFile"):
        return "this is one of Praat's binary files. In Praat, save the TextGrid as a text file."
    if file.is_json:
        return "this JSON is not Whisper's or Vosk's output, a known service's or a CTC matrix. See docs/formats.md."
    for pattern, cause in _REFUSALS.items():
        if re.search(pattern, "\n".join(file.lines[:100]), re.MULTILINE):
            return cause
    return (
        "unknown format. kwsfst reads audio and video, captions, the JSON of Whisper and of speech services, "
        "TextGrid, ELAN, CTM, CTC posteriors, and lattices from Kaldi, HTK, OpenFst and k2. See docs/formats.md."
    )
