"""A request's search: the engine's hits, re-ranked by marks, counted, paged and explained."""

import io
import json
import threading
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from fastapi import HTTPException

from kwsfst.api.advice import PAUSED
from kwsfst.api.index import Index
from kwsfst.api.pipeline import apply_feedback
from kwsfst.api.plan import plans
from kwsfst.api.request import Request
from kwsfst.confidence.marks import RIGHT, UNMARKED, WRONG, Marks
from kwsfst.confidence.normalise import decide
from kwsfst.formats.hit_lists import write_hits
from kwsfst.formats.label_files import file_name, label_files, write_zip
from kwsfst.index.snapshot import Snapshot, snapshot_of
from kwsfst.library.recordings import sort_hits
from kwsfst.runtime.stopping import checkpoint
from kwsfst.search.filters import Filter
from kwsfst.values.hits import Hits
from kwsfst.values.term import Term
from kwsfst.web.catalogue import recording_named, rows_of, similar_terms
from kwsfst.web.kept import KeptHits
from kwsfst.web.limits import Limits, over_limit
from kwsfst.web.memory import release_old_versions
from kwsfst.web.schemas import DownloadQuery, PageQuery, Query, Scope, TimelineQuery

# A search goes this deep unless a page lies deeper. It is kept, so that paging and thresholds cost nothing.
_DEPTH = 1000
_VERDICTS = {"right": RIGHT, "wrong": WRONG, "unmarked": UNMARKED}
_NO_FILTERS = {
    "recording": [],
    "speaker": [],
    "where": [],
    "start": 0.0,
    "end": None,
    "min_probability": 0.0,
    "show": "all",
}


class Found(NamedTuple):
    """A term's best hits, and whether they are all of them."""

    hits: Hits
    complete: bool


def term_of(text: str, scope: Scope) -> Term:
    if not text.strip():
        raise HTTPException(422, "q is empty. Give a word or a phrase.")
    pronunciations = tuple(scope.pronunciation) if isinstance(scope, Query) else ()
    return Term(text, keep_case=scope.keep_case, pattern=scope.pattern, pronunciations=pronunciations)


def filter_of(scope: Scope) -> Filter:
    return Filter.of(scope.recording, scope.speaker, scope.start, scope.end, scope.where)


def _sorted(hits: Hits, query: Query) -> Hits:
    if query.sort == "score":
        return hits
    hits = hits[np.argsort(-hits.probability, kind="stable")]
    if query.sort == "probability" or not (snapshot := snapshot_of(hits)):
        return hits
    likely = hits.probability >= query.likely
    return Hits.concatenate([sort_hits(snapshot, hits[likely], query.sort), hits[~likely].replace(problems=())])


def _quoted(names: list[str]) -> str:
    return " or ".join(f"“{name}”" for name in names)


class Finder:
    def __init__(self, index: Index, model: Any, marks: Marks, limits: Limits) -> None:
        self.index, self.model, self.marks, self.limits = index, model, marks, limits
        self._lock = threading.Lock()
        self._kept = KeptHits()
        self._latest: Snapshot | None = None

    def snapshot(self) -> Snapshot:
        """The index's latest version. One thread opens it for all, and nothing kept holds on to an older one."""
        with self._lock:
            snapshot = self.index.snapshot
            replaced = self._latest is not None and snapshot is not self._latest
            self._latest = snapshot
            if replaced:
                self._kept = KeptHits()
        if replaced:
            release_old_versions()
        return snapshot

    def page(self, query: PageQuery) -> dict[str, Any]:
        limits = self.limits
        most = limits.hits_with_context if query.context else limits.hits
        last = query.offset + query.limit
        if query.limit > most or last > limits.hits:
            raise over_limit(f"the page reaches hit {last:,}", most if query.limit > most else limits.hits)
        best_will_do = query.limit and last <= _DEPTH and query.sort in ("score", "probability")
        hits, complete = self._find(query, _DEPTH if best_will_do else limits.hits)
        if not query.limit and (not complete or len(hits) - query.offset > most):
            raise over_limit("there are too many hits to give them all", most)
        shown = hits[query.offset : last if query.limit else None]
        snapshot = snapshot_of(hits) or self.snapshot()
        answer: dict[str, Any] = {
            "hits": self._as_json(shown, query.explain, query.context),
            "total": len(hits),
            "accepted": int(hits.decision.sum()),
            "likely": int((hits.probability >= query.likely).sum()),
            "complete": complete,
            "notes": [note.reason for note in hits.notes],
            "generation": snapshot.manifest.generation,
        }
        if query.context:
            for name, column in (("histogram", hits.score), ("probabilities", hits.probability)):
                answer[name] = np.bincount((20 * column + 1e-9).clip(0, 19).astype(int), minlength=20).tolist()
            answer["marks"] = len(self.marks.of(query.q))
        if not len(hits):
            answer["reason"] = self._why_nothing(query, hits, snapshot)
            answer["suggestions"] = [] if query.pattern else similar_terms(snapshot, query.q)
        return answer

    def timeline(self, query: TimelineQuery) -> dict[str, Any]:
        snapshot = self.snapshot()
        duration = recording_named(snapshot, query.of).duration
        hits, complete = self._find(query, _DEPTH)
        if not complete:
            hits = self._find(query.model_copy(update={"recording": [query.of]}), self.limits.hits).hits
        hits = hits[np.isin(hits.utterance, rows_of(snapshot_of(hits) or snapshot, query.of))]
        return {"duration": duration, "hits": self._as_json(hits), "right": self._right(hits)}

    def download(self, query: DownloadQuery) -> tuple[str, bytes]:
        """A file's name and content."""
        hits = self.all_hits(query)
        if query.format in ("csv", "jsonl"):
            stream = io.StringIO()
            write_hits(hits, stream, query.format)
            return f"{file_name(query.q)}.{query.format}", stream.getvalue().encode(errors="replace")
        if len({hits.utterances[row].recording for row in np.unique(hits.utterance).tolist()}) == 1:
            return next(label_files(hits, query.format))
        file = io.BytesIO()
        write_zip(hits, file, query.format)
        return f"{file_name(query.q)}.{query.format}.zip", file.getvalue()

    def all_hits(self, query: Query) -> Hits:
        most = self.limits.downloaded_hits
        hits, complete = self._find(query, most)
        if not complete and not (query.show in ("accepted", "likely") and len(hits) < most):
            raise over_limit("there are too many hits to take them all", most)
        return hits

    def of_terms(self, scope: Scope, terms: list[str]) -> tuple[Snapshot, Hits]:
        """All the hits of several terms, however unlikely, in one version of the index."""
        shared: dict[str, Any] = {name: getattr(scope, name) for name in Scope.model_fields} | {"min_probability": 0.0}
        while True:
            snapshot = self.snapshot()
            parts = [self.all_hits(Query(q=text, **shared)) for text in terms]
            if all((snapshot_of(part) or snapshot) is snapshot for part in parts):
                break
            checkpoint()
        searched = [part.terms[0] for part in parts]
        numbered = [part.replace(terms=searched, term=part.term + at, features={}) for at, part in enumerate(parts)]
        return snapshot, Hits.concatenate(numbered)

    def _find(self, query: Query, depth: int) -> Found:
        searched = self._search(query, depth)
        for problem in searched.problems:
            if not problem.unknown and not len(searched):
                raise HTTPException(422, problem.reason)
        hits = searched[:depth] if len(searched) > depth else searched
        if query.threshold != 0.5:
            hits = decide(hits, query.threshold)
        if query.show == "likely":
            hits = hits[hits.probability >= query.likely]
        elif query.show == "accepted":
            hits = hits[hits.decision]
        elif query.show != "all":
            hits = hits[self.marks.verdicts(hits) == _VERDICTS[query.show]]
        return Found(_sorted(hits, query), len(searched) <= depth)

    def _search(self, query: Query, depth: int) -> Hits:
        """The filtered hits: all of them, or more than `depth`.

        Most terms have few hits, so one search with no filter serves every page, filter and mark.
        """
        snapshot, kept, where = self.snapshot(), self._kept, filter_of(query)
        marks = tuple(self.marks.of(query.q)) if query.feedback else ()
        request = Request(
            (term_of(query.q, query),),
            exact=query.exact,
            model=self.model,
            limit=_DEPTH + 1,
            max_silence=query.max_silence,
            normalise=query.normalise,
            jobs=1,
        )
        hits = kept.get(request, lambda: self.index.answer(request))
        if len(hits) > _DEPTH:
            # A mark can lift any hit, however far down.
            narrowed = replace(request, limit=depth + 1, where=where, min_probability=query.min_probability)
            request = replace(request, limit=None) if marks else narrowed
            hits = kept.get(request, lambda: self.index.answer(request))
        snapshot = snapshot_of(hits) or snapshot
        if marks:
            marked = replace(request, marks=self.marks)
            hits = kept.get((request, marks), lambda: apply_feedback(hits, plans(snapshot, marked), marked))
        hits = where.apply(hits, snapshot)
        return hits[hits.probability >= query.min_probability] if query.min_probability else hits

    def _as_json(self, hits: Hits, explain: bool = False, context: bool = False) -> list[dict[str, Any]]:
        # Through the command line's own writer, so that the two cannot drift apart.
        stream = io.StringIO()
        write_hits(hits, stream, "jsonl", explain)
        rows: list[dict[str, Any]] = json.loads("[" + stream.getvalue().rstrip("\n").replace("\n", ",") + "]")
        if context and (snapshot := snapshot_of(hits)):
            about = zip(rows, self.index.contexts(hits), hits.speakers().tolist(), self._right(hits), strict=True)
            for row, words, speaker, right in about:
                fields = snapshot.fields.get(row["recording"], {})
                row["context"] = words._asdict() | {
                    "speaker": speaker,
                    "title": fields.get("title", ""),
                    "date": fields.get("date", ""),
                    "audio": row["recording"] in snapshot.audio,
                    "right": right,
                }
        return rows

    def _right(self, hits: Hits) -> list[bool | None]:
        return [None if verdict == UNMARKED else verdict == RIGHT for verdict in self.marks.verdicts(hits).tolist()]

    def _why_nothing(self, query: Query, hits: Hits, snapshot: Snapshot) -> str:
        if not snapshot.live.any():
            return "The index is empty. Add speech to it with: kwsfst index"
        if query.recording and not any(len(rows_of(snapshot, name)) for name in query.recording):
            return f"The index has no recording {_quoted(query.recording)}."
        if query.speaker and not any(name in snapshot.speakers for name in query.speaker):
            return f"The index has no speaker {_quoted(query.speaker)}."
        if hits.problems:
            return hits.problems[0].reason + (" Fuzzy search can find such words by their sound." * query.exact)
        if paused := next((note.reason for note in hits.notes if note.reason.startswith(PAUSED)), None):
            return f"{paused[0].upper()}{paused[1:]} Or search for a part of it."
        if query.show != "all" and len(self._find(query.model_copy(update={"show": "all"}), _DEPTH).hits):
            return f"There are hits, but none is {'marked ' * (query.show in ('right', 'wrong'))}{query.show}."
        everywhere = query.model_copy(update=_NO_FILTERS)
        if everywhere != query and len(self._find(everywhere, _DEPTH).hits):
            return "There are hits, but the filters leave them all out."
        if query.exact:
            return (
                "The recogniser knows these words, but never heard them here. Fuzzy search also tries similar sounds."
            )
        return "Nothing in the index sounds like this. Try a shorter term, or another spelling."
