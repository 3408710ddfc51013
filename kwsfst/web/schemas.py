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


class _OneTerm(_Asked):
    q: str
    """A word, a phrase or a pattern."""


class _SeveralTerms(_Asked):
    q: list[str] = []
    """A term that must have been said; may be repeated."""
    without: list[str] = []
    """A term that must not have been said; may be repeated."""
    within: Time | None = None
    """The most seconds between the two terms of `q`."""


class Scope(_Asked):
    """How terms are matched, and where."""

    exact: bool = False
    """Match words exactly, and nothing else."""
    pattern: bool = False
    """Read the term as a pattern."""
    keep_case: bool = False
    """Match upper and lower case as typed."""
    recording: list[Id] = []
    """Only this recording; may be repeated."""
    speaker: list[Id] = []
    """Only this speaker; may be repeated."""
    where: list[Name] = []
    """A condition on recordings' fields, such as `date>=2024-03` or `title~budget`; may be repeated."""
    start: Time = 0.0
    """Only from this second of each recording."""
    end: Time | None = None
    """Only up to this second of each recording."""
    max_silence: float = Field(default=0.5, ge=0, le=10)
    """The longest pause in a phrase, in seconds."""
    min_probability: Probability = 0.0
    """Leave out what is less likely than this."""
    likely: Probability = 0.5
    """The probability from which a hit or a recording counts as likely."""
    feedback: bool = False
    """Re-rank by the term's marks."""


class Query(Scope, _OneTerm):
    pronunciation: list[Name] = Field(default=[], max_length=4)
    """The term's phones, between spaces; may be repeated."""
    normalise: Literal["kst", "sto", "none"] | None = None
    """How scores are made: by keyword threshold, to a sum of one, or not. By default as `kwsfst search` does."""
    threshold: float = Field(default=0.5, ge=0, le=1)
    """The score that accepts a hit."""
    show: Literal["all", "likely", "accepted", "unmarked", "right", "wrong"] = "all"
    """Keep only these hits."""
    sort: Name = "score"
    """The order of the hits: `score`, `probability`, or a field such as `title` or `-date`, with the likely first."""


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
    format: Literal["csv", "jsonl", "audacity", "textgrid", "clips", "joined", "otio"] = "csv"
    """Label files come one for each recording, and zipped if there are several. The last three take the likely hits."""
    around: float = Field(default=2.0, ge=0, le=60)
    """A clip's seconds on each side of its hit."""


class Question(Scope, _SeveralTerms):
    sort: Name | None = None
    """A field such as `title`, or `-date` for the newest first."""
    limit: int = Field(default=20, ge=1, le=10_000)
    offset: int = Field(default=0, ge=0)


class CountsQuery(Scope, _OneTerm):
    by: Name = "recording"
    """`recording`, `day`, `month`, `year`, or a field."""


class OfRecording(_Asked):
    recording: Id
    """A recording's id, as hits give it."""


class TranscriptQuery(OfRecording):
    format: Literal["txt", "srt", "vtt", "json"] = "txt"


class MediaQuery(OfRecording):
    wav: bool = False
    """Give the sound as WAV, whatever the file's own format."""
    key: str = ""
    """From /api/recording. It stands in for the token, which a player cannot send."""


class Passage(OfRecording):
    start: Time = 0.0
    """Seconds in the recording."""
    end: Time | None = None
    """By default the recording's end, or the longest clip."""


class Clip(Passage):
    channel: Name = "1"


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
    title: str
    date: str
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
    speaker: str | None = None
    """Only where it is known."""
    phrase: str | None = None
    """Only for a pattern: which of its phrases this is."""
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
    notes: list[str]
    """Limits that may have left hits out."""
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


class Recording(_Answer):
    name: str
    """Its id."""
    title: str
    date: str
    duration: float
    fields: dict[str, str]


class FoundRecording(Recording):
    probability: float | None = None
    """With terms: the chance that this recording answers the question."""
    start: float | None = None
    """With terms: the time of the best evidence."""
    counts: dict[str, float] | None = None
    """With terms: how often each of `q` is expected to have been said."""


class Recordings(_Answer):
    recordings: list[FoundRecording]
    total: int
    likely: int | None = None


class Count(_Answer):
    group: str
    """Empty for the recordings that lack the field."""
    title: str
    """By recording: its title."""
    expected: float
    recordings: int
    hours: float


class Counts(_Answer):
    by: str
    counts: list[Count]


class Playable(_Answer):
    type: str | None
    """The file's media type, or null if a browser had better ask for `wav`."""
    video: bool
    duration: float
    origin: float
    """Where the file's own clock stands at the recording's time 0."""
    key: str
    """Opens /api/media for this recording, until the server stops."""


class Turn(_Answer):
    speaker: str
    channel: str
    words: list[tuple[str, float, float, bool]]
    """Each word's text, start and end, and whether it follows the last with no space."""


class WholeRecording(Recording):
    media: Playable | None
    no_media: str | None
    """Why it cannot be played."""
    turns: list[Turn]


class Failure(_Answer):
    file: str
    cause: str


class Watch(_Answer):
    folder: str
    busy: bool
    done: int
    """How many of the `total` files of the present run have been read."""
    total: int
    current: str
    activity: str
    fraction: float | None
    """How far the activity has got."""
    waiting: list[str]
    """Files that are still being copied."""
    failed: list[Failure]
    error: str | None
    """Why the last run stopped early."""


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
    fields: dict[str, list[str]]
    """The recordings' fields, each with its first 50 values."""
    limits: dict[str, int]
    watch: Watch | None
    """With `--watch`, what is being indexed."""


class MarkList(_Answer):
    marks: list[NewMark]


class Refusal(_Answer):
    detail: str
    """What was wrong, and what to do."""
