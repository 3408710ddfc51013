"""The routes of the JSON API."""

import io
import json
import logging
from dataclasses import asdict
from typing import Annotated, Any
from urllib.parse import quote

from fastapi import APIRouter, HTTPException, Query, Response

from kwsfst.confidence.marks import Mark
from kwsfst.errors import InputError
from kwsfst.query.pattern_syntax import parse
from kwsfst.web import catalogue, schemas
from kwsfst.web.finder import Finder, term_of
from kwsfst.web.limits import Lane, has_wildcard, over_limit

log = logging.getLogger(__name__)

_TYPES = {"csv": "text/csv", "jsonl": "application/jsonl", "zip": "application/zip"}


class Json(Response):
    """In ASCII, since names from files need not be valid Unicode."""

    media_type = "application/json"

    def render(self, content: Any) -> bytes:
        return json.dumps(content, allow_nan=False, separators=(",", ":")).encode()


def _attachment(name: str, content: bytes) -> Response:
    headers = {"Content-Disposition": f"attachment; filename*=UTF-8''{quote(name, safe='')}"}
    return Response(content, headers=headers, media_type=_TYPES.get(name.rpartition(".")[2], "text/plain"))


def _gives(*types: str) -> dict[str, Any]:
    return {"response_class": Response, "responses": {200: {"content": {name: {} for name in types}}}}


def routes(finder: Finder, allow_commands: bool) -> APIRouter:
    router = APIRouter(prefix="/api", responses={"4XX": {"model": schemas.Refusal, "description": "Refused"}})
    limits, marks = finder.limits, finder.marks
    exact = Lane("exact searches", 4, limits.waiting)
    fuzzy = Lane("fuzzy searches", 4, limits.waiting)
    patterns = Lane("patterns", 2, limits.waiting)
    wildcards = Lane("patterns with wildcards", 2, limits.waiting)
    reranking = Lane("searches with feedback", 2, limits.waiting)
    downloads = Lane("downloads", 2, limits.waiting)
    sound = Lane("clips", 4, limits.waiting)
    quick = Lane("requests", 4, limits.waiting)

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
    async def search(query: Annotated[schemas.PageQuery, Query()]) -> Response:
        """A term's hits, best first: those of `kwsfst search --format jsonl`."""
        return await lane_for(query).run(lambda: Json(finder.page(query)))

    @router.get("/timeline", response_model=schemas.Timeline)
    async def timeline(query: Annotated[schemas.TimelineQuery, Query()]) -> Response:
        """One recording's length, and a search's hits in it."""
        return await lane_for(query).run(lambda: Json(finder.timeline(query)))

    @router.get("/download", **_gives(*_TYPES.values(), "text/plain"))
    async def download(query: Annotated[schemas.DownloadQuery, Query()]) -> Response:
        """All of a search's hits as CSV, JSON Lines, Audacity labels or Praat TextGrids."""
        return _attachment(*await lane_for(query).run(lambda: finder.download(query)))

    @router.get("/audio", **_gives("audio/wav"))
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

    @router.get("/marks.rttm", **_gives("text/plain"))
    async def references() -> Response:
        """The words of every hit that is marked right, as a reference for `kwsfst train`."""
        stream = io.StringIO()
        await downloads.run(lambda: marks.write_rttm(stream))
        return _attachment("marks.rttm", stream.getvalue().encode(errors="replace"))

    return router
