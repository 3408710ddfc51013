"""The JSON API: its routes for searching and marking, joined with those for recordings and media."""

import io
from dataclasses import asdict
from typing import Annotated, Any

from fastapi import APIRouter, Query, Request, Response

from kwsfst.confidence.marks import Mark
from kwsfst.library.watch import Watcher
from kwsfst.query.pattern_syntax import parse
from kwsfst.web import catalogue, clips, media, recordings, schemas
from kwsfst.web.finder import Finder, term_of
from kwsfst.web.guard import MediaKeys
from kwsfst.web.lanes import Lane, Lanes
from kwsfst.web.limits import has_wildcard
from kwsfst.web.wire import Json, Route, attachment, gives


def _progress(watcher: Watcher | None) -> dict[str, Any] | None:
    if watcher is None:
        return None
    status = watcher.status.as_dict() | {"folder": watcher.folder.name}
    return {name: status[name] for name in schemas.Watch.model_fields}


def routes(finder: Finder, keys: MediaKeys, allow_commands: bool, watcher: Watcher | None) -> APIRouter:
    router = APIRouter(
        prefix="/api", route_class=Route, responses={"4XX": {"model": schemas.Refusal, "description": "Refused"}}
    )
    limits, marks, lanes = finder.limits, finder.marks, Lanes(finder.limits)
    quick = lanes.quick

    def lane_for(query: schemas.Query) -> Lane:
        limits.check_cost(term_of(query.q, query), query.exact)
        if isinstance(query, schemas.DownloadQuery):
            return lanes.downloads
        if query.pattern:
            return lanes.wildcards if has_wildcard(parse(query.q)) else lanes.patterns
        if query.feedback and marks.of(query.q):
            return lanes.reranking
        return lanes.exact if query.exact else lanes.fuzzy

    @router.get("/search", response_model=schemas.Results)
    async def search(query: Annotated[schemas.PageQuery, Query()], client: Request) -> Response:
        """A term's hits, best first: those of `kwsfst search --format jsonl`."""
        return await lane_for(query).run(lambda: Json(finder.page(query)), client)

    @router.get("/timeline", response_model=schemas.Timeline)
    async def timeline(query: Annotated[schemas.TimelineQuery, Query()], client: Request) -> Response:
        """One recording's length, and a search's hits in it."""
        return await lane_for(query).run(lambda: Json(finder.timeline(query)), client)

    @router.get(
        "/download", **gives("text/csv", "application/jsonl", "application/zip", "text/plain", "video/mp4", "audio/wav")
    )
    async def download(query: Annotated[schemas.DownloadQuery, Query()], client: Request) -> Response:
        """All of a search's hits as a table or as labels; or its likely hits as clips or a timeline."""

        def make() -> Response:
            if query.format not in clips.FORMATS:
                return attachment(*finder.download(query))
            hits = finder.all_hits(
                query.model_copy(update={"min_probability": max(query.likely, query.min_probability)})
            )
            with media.without_paths():
                return clips.download_clips(hits, query, limits, allow_commands)

        return await lane_for(query).run(make, client)

    recordings.add_routes(router, finder, lanes, keys, allow_commands)
    media.add_routes(router, finder, lanes, allow_commands)

    @router.get("/words", response_model=schemas.Words)
    async def words(stretch: Annotated[schemas.Stretch, Query()]) -> Response:
        """The recogniser's best words around a hit, and the words that competed with them."""
        return Json(await quick.run(lambda: catalogue.words_at(finder.snapshot(), stretch)))

    @router.get("/info", response_model=schemas.Info)
    async def info() -> Response:
        """What the index holds now, and the server's limits."""
        snapshot = await quick.run(finder.snapshot)
        summary = await quick.run(lambda: snapshot.memo("web summary", lambda: catalogue.summary(snapshot)))
        return Json(summary | {"limits": asdict(limits), "watch": _progress(watcher)})

    @router.post("/marks", status_code=204)
    async def mark(new: schemas.NewMark) -> None:
        """Mark a hit right or wrong, or withdraw its mark."""

        def save() -> None:
            catalogue.check_recording(finder.snapshot(), new.recording)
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
        await lanes.downloads.run(lambda: marks.write_rttm(stream))
        return attachment("marks.rttm", stream.getvalue().encode(errors="replace"))

    return router
