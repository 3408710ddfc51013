"""The API's parameters and answers, from which its OpenAPI description is made."""

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, PlainValidator, StrictBool, WithJsonSchema

Time = Annotated[float, Field(ge=0, lt=1e9, allow_inf_nan=False)]
Name = Annotated[str, Field(min_length=1, max_length=1000)]
Probability = Annotated[float, Field(ge=0, le=1)]


def _checked_id(name: object) -> str:
    if not isinstance(name, str) or not 0 < len(name.encode(errors="surrogateescape")) <= 4096:
        raise ValueError("a name is text of 1 to 4,096 bytes")
    return name


# A recording, an utterance or a speaker may be named after a file, in bytes that pydantic's own strings refuse.
Id = Annotated[str, PlainValidator(_checked_id), WithJsonSchema({"type": "string"})]


class _Asked(BaseModel):
    # A misspelt parameter would otherwise give other hits without a word.
    model_config = ConfigDict(extra="forbid", use_attribute_docstrings=True)


class _Answer(BaseModel):
    model_config = ConfigDict(use_attribute_docstrings=True)


class Query(_Asked):
    q: str
    """A word, a phrase or a pattern."""
    exact: bool = False
    """Match words exactly, and nothing else."""
    pattern: bool = False
    """Read the term as a pattern."""
    keep_case: bool = False
    """Match upper and lower case as typed."""
    pronunciation: list[Name] = Field(default=[], max_length=4)
    """The term's phones, between spaces; may be repeated."""
    recording: list[Id] = []
    """Only this recording; may be repeated."""
    speaker: list[Id] = []
    """Only this speaker; may be repeated."""
    start: Time = 0.0
    """Only from this second of each recording."""
    end: Time | None = None
    """Only up to this second of each recording."""
    max_silence: float = Field(default=0.5, ge=0, le=10)
    """The longest pause in a phrase, in seconds."""
    normalise: Literal["kst", "sto", "none"] | None = None
    """How scores are made: by keyword threshold, to a sum of one, or not. By default as `kwsfst search` does."""
    threshold: float = Field(default=0.5, ge=0, le=1)
    """The score that accepts a hit."""
    min_probability: Probability = 0.0
    """Leave out the hits that are less likely than this."""
    likely: Probability = 0.5
    """The probability from which a hit counts as likely."""
    feedback: bool = False
    """Re-rank by the term's marks."""
    show: Literal["all", "likely", "accepted", "unmarked", "right", "wrong"] = "all"
    """Keep only these hits."""
    sort: Name = "score"
    """The order of the hits: `score` or `probability`."""


class PageQuery(Query):
    limit: int = Field(default=20, ge=0)
    """How many hits; 0 for all."""
    offset: int = Field(default=0, ge=0)
    """Skip the best hits, for paging."""
    explain: bool = False
    """Add the evidence behind each score."""
    context: bool = False
    """Add each hit's surrounding words, speaker and mark, and histograms of the scores and probabilities."""


class TimelineQuery(Query):
    of: Id
    """The recording to lay out."""


class DownloadQuery(Query):
    format: Literal["csv", "jsonl", "audacity", "textgrid"] = "csv"
    """Label files come one for each recording, and zipped if there are several."""


class Clip(_Asked):
    recording: Id
    """A recording's id, as hits give it."""
    channel: Name = "1"
    start: Time = 0.0
    """Seconds in the recording."""
    end: Time | None = None
    """By default the recording's end, or the longest clip."""


class Stretch(_Asked):
    utterance: Id
    """An utterance's id, as hits give it."""
    start: Time
    """Seconds in the recording."""
    end: Time
    keep: str = Field(default="", max_length=1000)
    """The hit's `matched` words, which are listed however unlikely they are."""


class NewMark(_Asked):
    term: Name
    recording: Id
    channel: Name = "1"
    start: Time
    end: Time
    right: StrictBool | None
    """Whether the term was said here. Null withdraws the mark."""
    words: str = Field(default="", max_length=1000)
    """What was said, where the term is a pattern."""


class MarksQuery(_Asked):
    term: str | None = None
    """Only this term's marks."""


class Context(_Answer):
    before: list[str]
    during: list[str]
    after: list[str]
    speaker: str
    audio: bool
    right: bool | None
    """The hit's mark, if it has one."""


class Hit(_Answer):
    term: str
    kwid: str
    recording: str
    channel: str
    utterance: str
    start: float
    end: float
    posterior: float
    """Before rescoring."""
    score: float
    """For evaluations: from 0 to 1, and relative to the term's own threshold."""
    decision: bool
    """Whether the score reaches `threshold`."""
    probability: float
    """The chance that the term was said here."""
    matched: str
    """What the recogniser heard."""
    features: dict[str, float] | None = None
    """Only with `explain`."""
    context: Context | None = None
    """Only with `context`."""


class Results(_Answer):
    hits: list[Hit]
    total: int
    """The hits on all pages; a lower bound unless `complete`."""
    accepted: int
    """How many have a score of `threshold` or more."""
    likely: int
    """How many have a probability of `likely` or more."""
    complete: bool
    generation: int
    """The version of the index that was searched."""
    reason: str | None = None
    """Why nothing was found."""
    suggestions: list[str] | None = None
    """Terms spelt like this one, when nothing was found."""
    histogram: list[int] | None = None
    """Only with `context`: how many hits score in each twentieth from 0 to 1."""
    probabilities: list[int] | None = None
    """Only with `context`: the same for their probabilities."""
    marks: int | None = None
    """Only with `context`: how many marks the term has."""


class Timeline(_Answer):
    duration: float
    hits: list[Hit]
    right: list[bool | None]
    """Each hit's mark."""


class TimedWord(_Answer):
    word: str
    start: float
    end: float


class Competitor(_Answer):
    word: str
    """Empty for silence."""
    posterior: float


class Words(_Answer):
    best: list[TimedWord]
    """The best path, around the stretch."""
    competing: list[list[Competitor]]
    """For each word in the stretch, the likeliest words at its middle."""


class Info(_Answer):
    name: str
    generation: int
    """Goes up whenever the index changes."""
    seconds: float
    utterances: int
    recordings: int
    audio: bool
    speakers: list[str]
    """The first 200."""
    examples: list[str]
    """Some words that the index holds."""
    limits: dict[str, int]


class MarkList(_Answer):
    marks: list[NewMark]


class Refusal(_Answer):
    detail: str
    """What was wrong, and what to do."""
