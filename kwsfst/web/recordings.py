"""The routes about recordings as wholes: lists, questions, counts and transcripts."""

import io
from typing import Annotated, Any

from fastapi import APIRouter, HTTPException, Query, Request, Response

from kwsfst.errors import MissingExtraError
from kwsfst.formats.label_files import file_name
from kwsfst.formats.transcripts.writers import write_transcript
from kwsfst.index.snapshot import Snapshot
from kwsfst.library import questions
from kwsfst.library.recordings import Recording, catalogue_of, recordings_of
from kwsfst.search.transcripts import transcript_of
from kwsfst.web import media, schemas
from kwsfst.web.catalogue import recording_named
from kwsfst.web.finder import Finder, filter_of, term_of
from kwsfst.web.guard import MediaKeys
from kwsfst.web.lanes import Lanes
from kwsfst.web.limits import over_limit
from kwsfst.web.wire import Json, attachment, gives


def _described(recording: Recording) -> dict[str, Any]:
    return {name: getattr(recording, name) for name in ("name", "title", "date", "duration", "fields")}


def _listed(finder: Finder, query: schemas.Question) -> dict[str, Any]:
    where = filter_of(query)
    if not query.q and not query.without:
        snapshot = finder.snapshot()
        # An index that is still filling may have no dates yet.
        undated = query.sort in ("date", "-date") and not any(each.date for each in catalogue_of(snapshot).recordings)
        found = questions.listing(snapshot, where, None if undated else query.sort)
        return {"recordings": [_described(each) for each in found[query.offset :][: query.limit]], "total": len(found)}
    snapshot, hits = finder.of_terms(query, [*query.q, *query.without])
    asked = hits.term < len(query.q)
    wanted = hits[asked].replace(terms=hits.terms[: len(query.q)])
    found = questions.matching(snapshot, wanted, hits[~asked], query.within, where, query.min_probability, query.sort)
    likely = [each for each in found if (each.probability or 0) >= query.likely]
    # Whatever the order, a mere guess never comes before a likely recording.
    ordered = likely + [each for each in found if (each.probability or 0) < query.likely]
    expected = {(count.term, count.group): count.expected for count in questions.counts(snapshot, wanted)}
    rows = [
        _described(each)
        | {"probability": each.probability, "start": each.start}
        | {"counts": {term: expected.get((term, each.name), 0.0) for term in query.q}}
        for each in ordered[query.offset :][: query.limit]
    ]
    return {"recordings": rows, "total": len(found), "likely": len(likely)}


def _counted(finder: Finder, query: schemas.CountsQuery) -> dict[str, Any]:
    snapshot, hits = finder.of_terms(query, [query.q])
    counts = questions.counts(snapshot, hits[hits.probability >= query.min_probability], query.by, filter_of(query))
    titles = recordings_of(snapshot) if query.by == "recording" else {}
    rows = [
        {name: getattr(count, name) for name in ("group", "expected", "recordings", "hours")}
        | {"title": titles[count.group].title if titles else ""}
        for count in counts
    ]
    return {"by": query.by, "counts": rows}


def _whole(snapshot: Snapshot, name: str, keys: MediaKeys, allow_commands: bool) -> dict[str, Any]:
    answer: dict[str, Any] = _described(recording_named(snapshot, name)) | {"media": None, "no_media": None}
    try:
        answer["media"] = media.description(snapshot, name, allow_commands) | {"key": keys.of(name)}
        answer["duration"] = max(answer["duration"], answer["media"]["duration"])
    except (HTTPException, MissingExtraError) as error:
        answer["no_media"] = getattr(error, "detail", str(error))
    answer["turns"] = [
        {
            "speaker": turn.speaker,
            "channel": turn.channel,
            "words": [(word.text, word.start, word.end, word.attached) for word in turn.words],
        }
        for turn in transcript_of(snapshot, name).turns
    ]
    return answer


def add_routes(router: APIRouter, finder: Finder, lanes: Lanes, keys: MediaKeys, allow_commands: bool) -> None:
    limits = finder.limits

    @router.get("/recordings", response_model=schemas.Recordings)
    async def recordings(query: Annotated[schemas.Question, Query()], client: Request) -> Response:
        """The recordings; or, with terms, those that may have all of `q` and none of `without`, likeliest first."""
        terms = [*query.q, *query.without]
        if len(terms) > limits.terms:
            raise over_limit(f"the question has {len(terms)} terms", limits.terms)
        if query.within is not None and len(query.q) != 2:
            raise HTTPException(422, f"a time between terms needs exactly two terms, and there are {len(query.q)}.")
        for text in terms:
            limits.check_cost(term_of(text, query), query.exact)
        return await (lanes.questions if terms else lanes.quick).run(lambda: Json(_listed(finder, query)), client)

    @router.get("/counts", response_model=schemas.Counts)
    async def counts(query: Annotated[schemas.CountsQuery, Query()], client: Request) -> Response:
        """How often a term was said, as the sum of its hits' probabilities, in each group of recordings."""
        limits.check_cost(term_of(query.q, query), query.exact)
        return await lanes.questions.run(lambda: Json(_counted(finder, query)), client)

    @router.get("/recording", response_model=schemas.WholeRecording)
    async def recording(asked: Annotated[schemas.OfRecording, Query()], client: Request) -> Response:
        """One recording's fields, how to play it, and its words as written."""
        name = asked.recording
        return await lanes.transcripts.run(lambda: Json(_whole(finder.snapshot(), name, keys, allow_commands)), client)

    @router.get("/transcript", **gives("text/plain", "text/vtt", "application/json"))
    async def transcript(asked: Annotated[schemas.TranscriptQuery, Query()], client: Request) -> Response:
        """The file that `kwsfst transcript` writes."""

        def write() -> bytes:
            recording_named(snapshot := finder.snapshot(), asked.recording)
            write_transcript(transcript_of(snapshot, asked.recording), stream := io.StringIO(), asked.format)
            return stream.getvalue().encode(errors="replace")

        return attachment(f"{file_name(asked.recording)}.{asked.format}", await lanes.transcripts.run(write, client))
