"""Loading the search kernels before any user has to wait for them."""

import gc
import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from fastapi import HTTPException

from kwsfst.api.index import Index
from kwsfst.confidence.model import Model
from kwsfst.errors import KwsfstError
from kwsfst.precompile.parallel import compiling_alongside
from kwsfst.runtime.stopping import Stop, Stopped, checkpoint
from kwsfst.web import catalogue, schemas
from kwsfst.web.finder import Finder

log = logging.getLogger(__name__)


@contextmanager
def warmed(finder: Finder) -> Iterator[None]:
    """Numba's many objects are frozen, or collecting each old version of the index would stall every request.

    They are loaded through an index that is then dropped, since a frozen version would never be freed.
    """
    log.info("Warming up the search kernels.")
    with compiling_alongside("search"):
        warm_up(Finder(Index.open(finder.index.path), finder.model, finder.marks, finder.limits))
    gc.collect()
    gc.freeze()
    try:
        warm_up(finder)
        yield
    finally:
        gc.unfreeze()


@contextmanager
def warmed_meanwhile(finder: Finder) -> Iterator[None]:
    """The server opens at once, and is warmed up in the background as soon as the index holds some speech."""
    if finder.model is not None:
        Model.of(finder.model)
    stop = Stop()

    def warm_when_ready() -> None:
        # Whatever fails here fails again for the first user, who is told.
        with suppress(KwsfstError, Stopped), stop.applied():
            while not finder.snapshot().live.any():
                time.sleep(0.5)
                checkpoint()
            warm_up(finder)

    threading.Thread(target=warm_when_ready, daemon=True).start()
    try:
        yield
    finally:
        stop.set()


def warm_up(finder: Finder) -> None:
    """Run each kind of search once, so that no user waits for kernels to load, and a bad model fails now."""
    word = next(iter(catalogue.example_words(finder.snapshot())), "information")
    for text, exact in ((word, False), (f"{word} {word}", True), ("unknowable kwyjibo 42", False), (word, True)):
        with suppress(HTTPException):
            for hit in finder.page(schemas.PageQuery(q=text, exact=exact, limit=1, context=True))["hits"]:
                stretch = schemas.Stretch.model_construct(
                    utterance=hit["utterance"], start=hit["start"], end=hit["end"]
                )
                catalogue.words_at(finder.snapshot(), stretch)
    if finder.snapshot().audio and len(hits := finder.index.search(word, exact=True, limit=3)):
        from kwsfst.confidence.acoustic.feedback import rerank

        rerank(hits, [(hits[0].recording, hits[0].channel, hits[0].start, hits[0].end, True)])
