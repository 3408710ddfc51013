"""Languages: their codes, and which one some words are in."""

import difflib
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path

from kwsfst.errors import InputError
from kwsfst.text.folding import fold

ENGLISH = "en"

# A dictionary of English has 9 in 10 words of English speech, names and all, and under 6 in 10 of its neighbours'.
_ENGLISH_SHARE = 0.7
# Each language's commonest words, which make up at least this share of its speech.
_COMMON_SHARE = 0.1
_COMMON_WORDS = {
    "de": "der die und das ist ich nicht sie es ein zu den mit wir auch auf eine dass von im sich aber",
    "es": "de que la el y en no los un es se por con una las lo del para pero muy como yo",
    "fr": "de la le et les des que un est pas je en une il qui dans c'est pour du vous on ce",
    "id": "yang dan di ini itu dengan untuk tidak saya dari ada akan kita ke juga bisa",
    "it": "di che e la il non un è per in una sono si con della anche ma del come questo gli",
    "nl": "de het een en van ik dat is je niet op te zijn voor met we maar ook er wat",
    "pl": "nie w i się to na z że jest do co jak ale o tak po tym od czy już",
    "pt": "de que o e não do da em um é uma para os com se na no mais você eu",
    "ru": "и в не что на я с это как он по но мы вы так то все у из был",
    "sv": "och det att i är jag som på en inte vi har med för av den så till om ett",
    "tr": "bir ve bu da de için çok ne o ben ama daha var gibi değil ile sen mi",
    "uk": "і в не що на я з це як він та але ми ви так до у є й від",
}
# By the first word of their letters' Unicode names. Scripts that several large languages share are left out.
_SCRIPTS = {
    "CJK": "zh",
    "HANGUL": "ko",
    "THAI": "th",
    "GREEK": "el",
    "HEBREW": "he",
    "GEORGIAN": "ka",
    "ARMENIAN": "hy",
    "TAMIL": "ta",
    "TELUGU": "te",
    "KHMER": "km",
    "LAO": "lo",
}


@cache
def _codes() -> dict[str, str]:
    """Each line of the table is an ISO 639 code, and then the language's other codes and names."""
    rows = (line.split("\t") for line in Path(__file__).with_name("languages.tsv").read_text("utf-8").splitlines())
    return {name: row[0] for row in rows for name in row}


def known_language(name: str) -> str:
    """The code of a language that a file states, or "" if that is no language or is undetermined."""
    code = _codes().get(re.split("[-_]", fold(name).strip())[0], "")
    return "" if code == "und" else code


def language_code(name: str) -> str:
    """The code of a language that is given by any code or its English name: "de" for "de-CH", "ger" or "German"."""
    typed, codes = fold(str(name)).strip(), _codes()
    if code := codes.get(typed) or codes.get(re.split("[-_]", typed)[0]):
        return code
    close = difflib.get_close_matches(typed, [known for known in codes if len(known) > 3], 1, 0.75)
    advice = f"Did you mean {close[0]}?" if close else "Give a code or a name, such as en or German; or else other."
    raise InputError(f"there is no language {str(name)[:40]!r}. {advice}")


def detect_language(words: Sequence[str], is_english: Callable[[str], bool]) -> str:
    """The code of the words' language, or "" if it cannot be told. `is_english` knows the usual English words."""
    counts = Counter(word for word in map(fold, words) if word.replace("'", "")[:1].isalpha())
    if not (total := counts.total()):
        return ""
    shares = {code: sum(counts[word] for word in common.split()) / total for code, common in _COMMON_WORDS.items()}
    english = sum(count for word, count in counts.items() if is_english(word.partition("-")[0])) / total
    if english >= _ENGLISH_SHARE:
        return ENGLISH
    scripts = Counter(unicodedata.name(word[0], " ").split(" ")[0] for word in counts.elements())
    if scripts["HIRAGANA"] + scripts["KATAKANA"] > _COMMON_SHARE * total:
        return "ja"
    best = max(shares, key=shares.__getitem__)
    return _SCRIPTS.get(scripts.most_common(1)[0][0], best if shares[best] >= _COMMON_SHARE else "")
