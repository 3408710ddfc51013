"""A search whose terms are shared among Dask's workers."""

from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path

from kwsfst.api.pipeline import search
from kwsfst.api.request import Request
from kwsfst.errors import DamagedIndexError, KwsfstError
from kwsfst.index.manifest import Manifest
from kwsfst.index.snapshot import Snapshot
from kwsfst.runtime.cluster import SAME_PATHS, Scheduler, connected, running_on
from kwsfst.runtime.progress import progress
from kwsfst.values.hits import Hits

# More shares than threads, so that a slow share or a lost worker holds up little.
_SHARES_A_THREAD = 4

# The version that this worker searched last.
_opened: Snapshot | None = None


def search_on(scheduler: Scheduler, snapshot: Snapshot, request: Request) -> Hits:
    """What `pipeline.search` gives."""
    terms = request.terms
    if not terms:
        return search(snapshot, request)
    with connected(scheduler) as client:
        count = min(len(terms), _SHARES_A_THREAD * max(sum(client.nthreads().values()), 4))
        bounds = [len(terms) * i // count for i in range(count + 1)]
        # Open marks hold a lock, so workers are given their file.
        marks = getattr(request.marks, "path", request.marks)
        shares = [
            replace(request, terms=terms[begin:end], jobs=request.jobs or 1, marks=marks)
            for begin, end in pairwise(bounds)
        ]
        work = partial(_search_share, snapshot.path, snapshot.manifest)
        parts = []
        with running_on(client, work, shares) as results, progress("Searching", len(terms)) as advance:
            for first, share, hits in zip(bounds, shares, results, strict=False):
                if hits is None:
                    # A writer has deleted files of this version, which the client still has open.
                    hits = search(snapshot, share)
                parts.append(hits.replace(term=hits.term + first))
                advance(len(share.terms))
    return Hits.concatenate(parts).replace(terms=terms, utterances=snapshot.utterances, snapshot=snapshot)


def _search_share(path: Path, manifest: Manifest, request: Request) -> Hits | None:
    """The hits in the client's version of the index, or None if that version cannot be read from here."""
    global _opened
    if not path.is_dir():
        raise KwsfstError(f"a worker cannot find {path}. {SAME_PATHS}")
    snapshot = _opened
    try:
        if snapshot is None or (snapshot.path, snapshot.manifest) != (path, manifest):
            snapshot = _opened = Snapshot(path, manifest)
        return search(snapshot, request).replace(terms=(), utterances=(), snapshot=None)
    except DamagedIndexError:
        return None
