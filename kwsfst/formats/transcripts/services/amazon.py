"""Amazon Transcribe's batch results."""

from collections.abc import Iterator

from kwsfst.formats.input_file import InputFile, Record
from kwsfst.formats.transcripts import fields
from kwsfst.formats.transcripts.alternatives import one_of, with_rivals
from kwsfst.formats.transcripts.fields import child, records, seconds, string
from kwsfst.formats.transcripts.pieces import whole_words
from kwsfst.values.transcript import Choice, Transcript, Turn, Word


def recognises(file: InputFile) -> bool:
    results = child(file.record, "results")
    return "transcripts" in results or fields.lists(results, "items", "alternatives")


def read(file: InputFile) -> Iterator[Transcript]:
    for job in file.records:
        results = child(job, "results")
        sides = records(child(results, "channel_labels"), "channels") or [results]
        turns = [turn for side in sides for turn in _turns(side, results)]
        if not turns:
            turns = [Turn([Word(string(whole, "transcript"))]) for whole in records(results, "transcripts")]
        name = str(job.get("jobName") or "") if len(file.records) > 1 else ""
        yield Transcript(turns, name, "amazon", fields.language(results.get("language_code")))


def _turns(side: Record, results: Record) -> list[Turn]:
    """Older results name each word's speaker only in a list of their own, by the word's start."""
    items = records(side, "items")
    labelled = [item for run in records(child(results, "speaker_labels"), "segments") for item in records(run, "items")]
    timed = (item for item in [*labelled, *items] if "speaker_label" in item and "start_time" in item)
    speakers = {seconds(item["start_time"]): fields.speaker(item["speaker_label"]) for item in timed}
    words = _with_segments(whole_words([_item(item) for item in items]), records(results, "segments"))
    spoken = ((speakers.get(word.start, ""), word) for word in words)
    return fields.turns_of(spoken, fields.channel(side.get("channel_label")))


def _item(item: Record) -> Word | Choice:
    start, end = seconds(item.get("start_time")), seconds(item.get("end_time"))
    attached = item.get("type") == "punctuation"
    # A redacted word has no confidence of its own.
    words = [
        Word(string(one, "content"), start, end, fields.confidence(one.get("confidence")), attached)
        for one in records(item, "alternatives") or [item]
    ]
    return one_of(words)


def _with_segments(words: list[Word | Choice], segments: list[Record]) -> list[Word | Choice]:
    """With ShowAlternatives, each segment lists its hypotheses, best first and with no scores."""
    places = {(word.start, word.end): at for at, word in enumerate(words)}
    merged: list[Word | Choice] = []
    done = 0
    for best, *others in (records(segment, "alternatives") or [{}] for segment in segments):
        times = [
            (seconds(i["start_time"]), seconds(i.get("end_time"))) for i in records(best, "items") if "start_time" in i
        ]
        if times and done <= places.get(times[0], -1) <= places.get(times[-1], -1):
            first, last = places[times[0]], places[times[-1]] + 1
            rivals = [(1 / rank, string(other, "transcript")) for rank, other in enumerate(others, 1)]
            merged += [*words[done:first], *with_rivals(Turn(words[first:last]).words, rivals)]
            done = last
    return merged + words[done:]
