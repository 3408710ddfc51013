"""The symbols that a lattice's labels stand for."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from kwsfst.errors import InputError
from kwsfst.runtime.arrays import Array
from kwsfst.text.folding import fold, folds

EPSILON = "<eps>"
# In Kaldi's sub-word recipes, this ends each piece of a word but its last.
CONTINUES = "@@"
WORD, SILENCE, UNKNOWN = 0, 1, 2

# Fixed lists, not a rule about brackets: a real word may hold any symbol.
_NOISES = (
    "noise v-noise vocalized-noise vocalizednoise nsn laugh laughter breath cough smack lipsmack sigh sneeze sniff "
    "click ring dtmf int sta spk fil mn uh um music applause no-speech sil silence"
).split()
_SILENCES = frozenset(
    "<eps> <epsilon> <s> </s> !sil !null !sent_start !sent_end !enter !exit <sp> <blk> +nsn+ #0".split()
    + [marks.replace("_", noise) for noise in _NOISES for marks in ("<_>", "[_]", "{_}", "++_++")]
)
_UNKNOWNS = frozenset(
    "<unk> [unk] <oov> [oov] !oov <spoken_noise> <spoken-noise> <spnoise> <spn> [speech] +spn+ <hes> <foreign> "
    "<unintelligible> [unintelligible]".split()
)
_PHONE_SILENCES = frozenset({"sil", "sp", "nsn", "pau", "h#"})
_NUMERAL = re.compile(r"\n[-$£€]?\d")
_PIECE_END = re.compile(rf"{CONTINUES}(?<=[^\n]{CONTINUES})$", re.MULTILINE)
_HANGUL = re.compile("[가-힣]")


class Vocabulary:
    """Words by label. Label 0 is the empty word; a label that the symbol table skips holds "".

    `cased` lists the folded words whose spellings are told apart by case. By default these are the
    ones that `words` spells in several ways.
    """

    # Whether these are words as a transcript writes them, which may be in several ways, and not a dictionary's.
    written = False
    # What errors call it: the file that it was read from, if any.
    name = "the vocabulary"

    def __init__(self, words: Sequence[str], cased: Iterable[str] | None = None) -> None:
        self.words: tuple[str, ...] = tuple(words) or (EPSILON,)
        self._cased = None if cased is None else frozenset(cased)

    @classmethod
    def encode(cls, tokens: Iterable[str]) -> tuple["Vocabulary", Array]:
        """A vocabulary of just these tokens, and their labels."""
        ids = {EPSILON: 0}
        labels = np.fromiter((ids.setdefault(token, len(ids)) for token in tokens), np.int32)
        return cls(list(ids)), labels

    def __len__(self) -> int:
        return len(self.words)

    def __getitem__(self, label: int) -> str:
        return self.words[label]

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Vocabulary, (self.words, self._cased)

    @cached_property
    def as_written(self) -> "Vocabulary":
        """The same words, marked as `written`."""
        marked = Vocabulary(self.words, self._cased)
        marked.written = True
        return marked

    @cached_property
    def ids(self) -> dict[str, int]:
        """The label of each word, by its exact spelling."""
        return {word: label for label, word in enumerate(self.words) if word}

    @cached_property
    def folded(self) -> list[str]:
        folded = fold("\n".join(self.words)).split("\n")
        if len(folded) != len(self.words):
            raise InputError("a word of the vocabulary holds a line break.")
        return folded

    @cached_property
    def _last_label(self) -> dict[str, int]:
        return dict(zip(self.folded, range(len(self)), strict=True))

    @cached_property
    def _spellings(self) -> dict[str, list[int]]:
        """The labels of the folded words that have several."""
        several: dict[str, list[int]] = {}
        if len(self._last_label) < len(self):
            for label, key in enumerate(self.folded):
                if key and self._last_label[key] != label:
                    several.setdefault(key, [self._last_label[key]]).append(label)
        return {key: sorted(labels) for key, labels in several.items()}

    @cached_property
    def cased(self) -> frozenset[str]:
        if self._cased is not None:
            return self._cased
        return frozenset(
            key for key, labels in self._spellings.items() if len({_composed(self.words[i]) for i in labels}) > 1
        )

    @cached_property
    def before_hyphens(self) -> frozenset[str]:
        """The folded first parts of the hyphenated words."""
        return frozenset(word.partition("-")[0] for word in self.folded if "-" in word)

    @cached_property
    def is_ascii(self) -> bool:
        return "".join(self.words).isascii()

    @cached_property
    def has_hangul(self) -> bool:
        return not self.is_ascii and bool(_HANGUL.search("".join(self.words)))

    @cached_property
    def _dotless(self) -> dict[str, list[int]]:
        """The labels of the words with ı or I, by their Turkish lower case."""
        found: dict[str, list[int]] = {}
        for label, word in enumerate(self.words):
            if "ı" in word or "I" in word:
                found.setdefault(folds(word)[-1], []).append(label)
        return found

    @cached_property
    def has_digits(self) -> bool:
        """Whether the recogniser writes numbers in digits. Kaldi's #0 is no number."""
        text = "\n" + "\n".join(self.words)
        return bool(re.search(r"\d", text) if self.written else _NUMERAL.search(text))

    @cached_property
    def has_pieces(self) -> bool:
        return bool(_PIECE_END.search("\n".join(self.words)))

    @cached_property
    def continuing(self) -> Array:
        """Which labels are pieces that do not end their word."""
        return np.fromiter((word.endswith(CONTINUES) and word != CONTINUES for word in self.words), bool, len(self))

    @cached_property
    def defined(self) -> Array:
        """Which labels have a word."""
        return np.fromiter(map(bool, self.words), bool, len(self))

    def kinds(self, unit: str = "word") -> Array:
        """WORD, SILENCE or UNKNOWN for each label. A phrase may cross silence, and never an unknown-word token."""
        return self._phone_kinds if unit == "phone" else self._word_kinds

    @cached_property
    def _word_kinds(self) -> Array:
        return self._kinds(_SILENCES, _UNKNOWNS)

    @cached_property
    def _phone_kinds(self) -> Array:
        return self._kinds(_SILENCES | _PHONE_SILENCES, _UNKNOWNS | {"spn"})

    def _kinds(self, silences: frozenset[str], unknowns: frozenset[str]) -> Array:
        kinds = np.full(len(self), WORD, np.uint8)
        for kind, tokens in ((SILENCE, silences), (UNKNOWN, unknowns)):
            kinds[np.frombuffer(bytes(map(tokens.__contains__, self.folded)), bool)] = kind
        kinds[0] = SILENCE
        return kinds

    def _any_case(self, key: str) -> list[int]:
        return self._spellings.get(key) or ([self._last_label[key]] if key in self._last_label else [])

    def find(self, word: str, keep_case: bool = False) -> list[int]:
        """The labels that a typed word matches."""
        key = fold(word)
        labels = list(filter(None, self._any_case(key))) if key else []
        if "ı" in key or "I" in word and not self.is_ascii:
            labels = sorted({*labels, *self._dotless.get(folds(word)[-1], ())})
        if keep_case or key in self.cased:
            same = [label for label in labels if _composed(self.words[label]) == _composed(word)]
            return same if same or keep_case else labels
        return labels


def _composed(word: str) -> str:
    return unicodedata.normalize("NFKC", word)


def unite(vocabularies: Sequence[Vocabulary]) -> tuple[Vocabulary, list[Array]]:
    """One vocabulary with the words of all, and for each the map from its labels to the new ones."""
    if len(vocabularies) == 1:
        return vocabularies[0], [np.arange(len(vocabularies[0]), dtype=np.int32)]
    ids = {EPSILON: 0}
    maps = [
        np.array([0] + [ids.setdefault(word, len(ids)) if word else 0 for word in vocabulary.words[1:]], np.int32)
        for vocabulary in vocabularies
    ]
    return Vocabulary(list(ids), frozenset().union(*(v.cased for v in vocabularies))), maps


class Union:
    """A vocabulary that grows by taking in others. The labels of the first stay as they are."""

    def __init__(self) -> None:
        self._first = Vocabulary(())
        self._last: Vocabulary | None = None
        self._last_map: Array | None = None
        self._words: list[str] = []
        self._ids: dict[str, int] = {}
        self._cased: set[str] = set()

    def __len__(self) -> int:
        return len(self._words or self._first.words)

    def add(self, vocabulary: Vocabulary) -> Array | None:
        """The map from the vocabulary's labels to the union's, or None if they are the same."""
        last, self._last = self._last, vocabulary
        if last is None:
            self._first = vocabulary
        elif vocabulary is not last and (vocabulary.words, vocabulary.cased) != (last.words, last.cased):
            self._last_map = self._map(vocabulary)
        return self._last_map

    def _map(self, vocabulary: Vocabulary) -> Array:
        if not self._words:
            self._words, self._cased = list(self._first.words), set(self._first.cased)
            self._ids = {word: label for label, word in enumerate(self._words) if label} | {EPSILON: 0, "": 0}
        for word in vocabulary.words[1:]:
            if word not in self._ids:
                self._ids[word] = len(self._words)
                self._words.append(word)
        self._cased |= vocabulary.cased
        return np.array([0, *map(self._ids.__getitem__, vocabulary.words[1:])], np.int32)

    def vocabulary(self) -> Vocabulary:
        return Vocabulary(self._words, self._cased) if self._words else self._first
