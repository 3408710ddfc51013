"""The routes of the JSON API."""

import io
import logging
from dataclasses import asdict
from typing import Annotated

from fastapi import APIRouter, HTTPException, Query, Request, Response

from kwsfst.confidence.marks import Mark
from kwsfst.errors import InputError
from kwsfst.query.pattern_syntax import parse
from kwsfst.web import catalogue, schemas
from kwsfst.web.finder import Finder, term_of
from kwsfst.web.lanes import Lane
from kwsfst.web.limits import has_wildcard, over_limit
from kwsfst.web.wire import Json, Route, attachment, gives

log = logging.getLogger(__name__)


def routes(finder: Finder, allow_commands: bool) -> APIRouter:
    router = APIRouter(
        prefix="/api", route_class=Route, responses={"4XX": {"model": schemas.Refusal, "description": "Refused"}}
    )
    limits, marks = finder.limits, finder.marks
    exact = Lane("exact searches", 4, limits.waiting, limits.seconds)
    fuzzy = Lane("fuzzy searches", 4, limits.waiting, limits.seconds)
    patterns = Lane("patterns", 2, limits.waiting, limits.seconds)
    wildcards = Lane("patterns with wildcards", 2, limits.waiting, limits.seconds)
    reranking = Lane("searches with feedback", 2, limits.waiting, limits.seconds)
    downloads = Lane("downloads", 2, limits.waiting, limits.download_seconds)
    sound = Lane("clips", 4, limits.waiting, limits.seconds)
    quick = Lane("requests", 4, limits.waiting, limits.seconds)

    def lane_for(query: schemas.Query) -> Lane:
        limits.check_cost(term_of(query), query.exact)
        if isinstance(query, schemas.DownloadQuery):
            return downloads
        if query.pattern:
            return wildcards if has_wildcard(parse(query.q)) else patterns
        if query.feedback and marks.of(query.q):
            return reranking
        return exact if query.exact else fuzzy

    @router.get("/search", response_model=schemas.Results)
    async def search(query: Annotated[schemas.PageQuery, Query()], client: Request) -> Response:
        """A term's hits, best first: those of `kwsfst search --format jsonl`."""
        return await lane_for(query).run(lambda: Json(finder.page(query)), client)

    @router.get("/timeline", response_model=schemas.Timeline)
    async def timeline(query: Annotated[schemas.TimelineQuery, Query()], client: Request) -> Response:
        """One recording's length, and a search's hits in it."""
        return await lane_for(query).run(lambda: Json(finder.timeline(query)), client)

    @router.get("/download", **gives("text/csv", "application/jsonl", "application/zip", "text/plain"))
    async def download(query: Annotated[schemas.DownloadQuery, Query()], client: Request) -> Response:
        """All of a search's hits as CSV, JSON Lines, Audacity labels or Praat TextGrids."""
        return attachment(*await lane_for(query).run(lambda: finder.download(query), client))

    @router.get("/audio", **gives("audio/wav"))
    async def audio(clip: Annotated[schemas.Clip, Query()]) -> Response:
        """A stretch of one channel of a recording, as 16 kHz WAV."""
        end = clip.start + limits.clip_seconds if clip.end is None else clip.end
        if end <= clip.start:
            raise HTTPException(422, "the clip must end after it starts.")
        if end - clip.start > limits.clip_seconds + 1e-6:
            raise over_limit(f"the clip lasts {end - clip.start:,.0f} seconds", limits.clip_seconds)
        try:
            wav = await sound.run(lambda: catalogue.wav_clip(finder.snapshot(), clip, end, allow_commands))
        except InputError as error:
            # Only the log names the file.
            log.warning("%r", str(error))
            raise HTTPException(404, error.cause) from None
        return Response(wav, media_type="audio/wav")

    @router.get("/words", response_model=schemas.Words)
    async def words(stretch: Annotated[schemas.Stretch, Query()]) -> Response:
        """The recogniser's best words around a hit, and the words that competed with them."""
        return Json(await quick.run(lambda: catalogue.words_at(finder.snapshot(), stretch)))

    @router.get("/info", response_model=schemas.Info)
    async def info() -> Response:
        """What the index holds now, and the server's limits."""
        snapshot = await quick.run(finder.snapshot)
        summary = await quick.run(lambda: snapshot.memo("web summary", lambda: catalogue.summary(snapshot)))
        return Json(summary | {"limits": asdict(limits)})

    @router.post("/marks", status_code=204)
    async def mark(new: schemas.NewMark) -> None:
        """Mark a hit right or wrong, or withdraw its mark."""

        def save() -> None:
            catalogue.recording_length(finder.snapshot(), new.recording)
            marks.add([Mark(**new.model_dump())])

        await quick.run(save)

    @router.get("/marks", response_model=schemas.MarkList)
    async def list_marks(query: Annotated[schemas.MarksQuery, Query()]) -> Response:
        """The marks that stand."""
        found = await quick.run(lambda: list(marks) if query.term is None else marks.of(query.term))
        return Json({"marks": [mark._asdict() for mark in found]})

    @router.get("/marks.rttm", **gives("text/plain"))
    async def references() -> Response:
        """The words of every hit that is marked right, as a reference for `kwsfst train`."""
        stream = io.StringIO()
        await downloads.run(lambda: marks.write_rttm(stream))
        return attachment("marks.rttm", stream.getvalue().encode(errors="replace"))

    return router
