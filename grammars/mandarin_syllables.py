"""Pinyin with tone digits to initials and finals: "bei3jing1" is "b ei3 j ing1"."""

import pynini
from pynini import closure, cross, string_map, union
from pynini.lib.pynutil import delete, insert

PALATALS = "j q x".split()
OTHER_INITIALS = "b p m f d t n l g k h zh ch sh r z c s".split()
OPEN_FINALS = "a o e ai ei ao ou an en ang eng".split()
I_FINALS = "i ia ie iao ian in iang ing iong".split()
U_FINALS = "u ua uo uai uan uang ong".split()
# Pinyin shortens three finals after an initial, and writes ü as u after a palatal.
SHORTENED = {"iu": "iou", "ui": "uei", "un": "uen"}
AFTER_PALATAL = {"iu": "iou", "u": "v", "ue": "ve", "uan": "van", "un": "vn"}
ROUNDED = {"v": "v", "ü": "v", "ve": "ve", "üe": "ve", "ue": "ve"}
# With no initial, a final's first vowel is written y or w.
WITHOUT_INITIAL = (
    "yi:i ya:ia yo:o ye:ie yao:iao you:iou yan:ian yin:in yang:iang ying:ing yong:iong yu:v yue:ve yuan:van yun:vn "
    "wu:u wa:ua wo:uo wai:uai wei:uei wan:uan wen:uen wang:uang weng:ueng er:er"
).split()


def build() -> pynini.Fst:
    """Accepts syllables that each end in a tone from 1 to 5, with or without spaces between them."""
    gap = insert(" ")
    syllable = union(
        union(*OTHER_INITIALS) + gap + union(*OPEN_FINALS, *I_FINALS, *U_FINALS, string_map(SHORTENED.items())),
        union(*PALATALS) + gap + union(*I_FINALS, string_map(AFTER_PALATAL.items())),
        union("n", "l") + gap + string_map(ROUNDED.items()),
        *OPEN_FINALS,
        *(cross(*pair.split(":")) for pair in WITHOUT_INITIAL),
    )
    return closure(syllable + union(*"12345") + gap + closure(delete(" "), 0, 1), 1).optimize()
