"""The models that listen. Each gives a few columns of evidence for the questions about one clip."""

import re
from collections.abc import Sequence
from functools import cache, partial
from typing import Protocol

import numpy as np

from kwsfst.confidence.listening.passages import Question
from kwsfst.ingest.decode_cache import Clip, cached
from kwsfst.ingest.decoder import decodes_of
from kwsfst.ingest.recognisers.ctc import ENGLISH_MODEL, Ctc
from kwsfst.ingest.recognisers.protocol import Decode, Hardware, Recogniser
from kwsfst.ingest.recognisers.whisper import Whisper, own_code
from kwsfst.lattice.units import UNSPACED, graphemes
from kwsfst.runtime.arrays import Array, Seconds
from kwsfst.text.folding import fold, unaccented

_SPACE_IN_UNSPACED = re.compile(f" (?={UNSPACED.pattern})")
# How far the CTC model's letters may lie from the hit's times.
_SLACK: Seconds = 0.4
# So many frames with no letter are a boundary between words, whether or not the model marks one.
_PAUSE = 12
_IMPOSSIBLE = -1e3


class Listener(Protocol):
    name: str
    columns: tuple[str, ...]

    @property
    def recogniser(self) -> Recogniser: ...

    def knows(self, language: str) -> bool: ...

    def __call__(self, clip: Clip, questions: Sequence[Question], language: str) -> Array:
        """A row for each question. NaN is no answer."""


class WhisperListener(Listener):
    """The log likelihood ratio of the sentence with the term to the sentence as it was heard.

    The same ratio with no sound says how much of that is only Whisper's taste in words.
    """

    name, columns = "whisper", ("ratio", "guess")
    # The weights were fitted to this size.
    recogniser = Whisper("openai/whisper-base")

    def knows(self, language: str) -> bool:
        return own_code(language or "en") in self.recogniser.codes

    def __call__(self, clip: Clip, questions: Sequence[Question], language: str) -> Array:
        code, rows = own_code(language or "en"), []

        @cache
        def encoding() -> Array:
            return self.recogniser.model(Hardware()).encode(clip.samples)

        def score(texts: list[str], _: object) -> list[Decode]:
            model = self.recogniser.model(Hardware())
            sounds = {"heard": encoding(), "guessed": encoding()[:0]}
            return [{name: model.log_likelihoods(texts, sound, code) for name, sound in sounds.items()}]

        for question in questions:
            if _plain(question.term) in _plain(" ".join(question.heard)):
                rows.append([0.0, 0.0])
                continue
            spellings = dict.fromkeys((question.term, question.term.title()))
            texts = [_sentence(question, words) for words in (question.heard, *([each] for each in spellings))]
            (scores,) = cached(f"{self.recogniser.version} {code} {texts}", [clip], partial(score, texts))
            heard, guessed = scores["heard"], scores["guessed"]
            rows.append([np.logaddexp.reduce(each[1:]) - each[0] for each in (heard, guessed)])
        return np.array(rows)


def _plain(text: str) -> str:
    words = re.findall(r"\w+", fold(text))
    return f" {' '.join(words)} "


def _sentence(question: Question, words: Sequence[str]) -> str:
    # Something must follow, or the first part of a word would do as well as the word.
    text = " ".join([*question.before, *words, *question.after]) + "." * (not question.after)
    return _SPACE_IN_UNSPACED.sub("", f" {text[:1].upper()}{text[1:]}")


class CtcListener(Listener):
    """The log likelihood ratio of the term's letters, as whole words, to the model's best letters there."""

    name, columns = "ctc", ("ratio", "letters")
    recogniser = Ctc(ENGLISH_MODEL, language="en")

    def knows(self, language: str) -> bool:
        return language == self.recogniser.language

    def __call__(self, clip: Clip, questions: Sequence[Question], language: str) -> Array:
        (decode,) = decodes_of(self.recogniser, [clip], language, Hardware())
        matrix, shift = self.recogniser.matrix(decode), self.recogniser.frame_shift
        columns = {fold(token): column for column, token in enumerate(self.recogniser.tokens)}
        matrix -= matrix.max(axis=1, keepdims=True)
        between = matrix[:, [columns[token] for token in ("<blank>", "|", "'")]].max(axis=1)
        emitted = np.convolve(between < 0, np.ones(_PAUSE), "same")[: len(matrix)]
        boundary = np.where(emitted > 0, matrix[:, columns["|"]], 0)
        boundary[[0, -1]] = 0
        rows = np.full((len(questions), 2), np.nan)
        for row, question in zip(rows, questions, strict=True):
            letters = [columns.get(letter, -1) for letter in graphemes(unaccented(fold(question.term)))]
            if letters and min(letters) >= 0:
                frames = slice(max(int((question.start - _SLACK) / shift), 0), int((question.end + _SLACK) / shift))
                row[:] = spelling_score(matrix[frames], letters, between[frames], boundary[frames]), len(letters)
        return rows


def spelling_score(matrix: Array, letters: Sequence[int], between: Array, boundary: Array) -> float:
    """The best CTC alignment of the letters to any run of frames that has a word boundary on each side.

    All are log likelihoods by frame: of each token, of what may stand between two letters, and of a boundary.
    """
    scores = np.repeat(between[:, None], 2 * len(letters) + 3, axis=1)
    scores[:, 2:-2:2], scores[:, 0], scores[:, -1] = matrix[:, letters], boundary, boundary
    # A blank may be skipped, except between two equal letters.
    may_skip = np.zeros(scores.shape[1], bool)
    may_skip[2::2] = np.append(np.diff(letters, prepend=-1) != 0, True)
    state, best = np.full(scores.shape[1] + 2, _IMPOSSIBLE), _IMPOSSIBLE
    for frame in scores:
        state[2:] = np.maximum.reduce([state[2:], state[1:-1], np.where(may_skip, state[:-2], _IMPOSSIBLE)]) + frame
        state[2] = frame[0]
        best = max(best, state[-1])
    return float(best)
