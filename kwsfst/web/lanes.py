"""How the server keeps slow work from holding up quick work, and stops work that nobody waits for."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

import anyio
from fastapi import HTTPException, Request

from kwsfst.runtime.stopping import Stop, Stopped
from kwsfst.runtime.workers import core_count
from kwsfst.web.limits import Limits
from kwsfst.web.privacy import unlogged

Result = TypeVar("Result")


class Lane:
    """Threads for one kind of work, with a bounded queue. A full lane delays no other."""

    def __init__(self, name: str, threads: int, waiting: int, seconds: float) -> None:
        self._name, self._threads, self._room, self._seconds = name, threads, threads + waiting, seconds
        self._limiter: anyio.CapacityLimiter | None = None

    async def run(self, work: Callable[[], Result], client: Request | None = None) -> Result:
        """With a `client`, the work is stopped when that goes away or the lane's time is up."""
        if not self._room:
            raise HTTPException(429, f"too many {self._name} are waiting. Try again shortly.", {"Retry-After": "1"})
        self._limiter = self._limiter or anyio.CapacityLimiter(self._threads)
        stop = Stop()
        watch = client and asyncio.create_task(self._watch(client, stop))

        def stoppable() -> Result:
            with stop.applied(), unlogged():
                return work()

        self._room -= 1
        try:
            return await anyio.to_thread.run_sync(stoppable, limiter=self._limiter)
        except Stopped:
            reason = f"this was stopped at the server's limit of {self._seconds:g} seconds."
            raise HTTPException(422, f"{reason} Ask for less, or use the command line.") from None
        finally:
            self._room += 1
            if watch:
                watch.cancel()

    async def _watch(self, client: Request, stop: Stop) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(self._seconds):
                while (await client.receive())["type"] != "http.disconnect":
                    pass
        stop.set()


class Lanes:
    def __init__(self, limits: Limits) -> None:
        def lane(name: str, threads: int, seconds: float = limits.seconds) -> Lane:
            return Lane(name, threads, limits.waiting, seconds)

        # More busy threads than cores would do no more work, and would take turns from every other lane.
        cores = min(max(core_count(), 2), 4)
        self.exact = lane("exact searches", cores)
        self.fuzzy = lane("fuzzy searches", cores)
        self.patterns = lane("patterns", 2)
        self.wildcards = lane("patterns with wildcards", 2)
        self.reranking = lane("searches with feedback", 4)
        self.questions = lane("questions about recordings", 2)
        self.transcripts = lane("transcripts", 2)
        self.downloads = lane("downloads", 2, limits.download_seconds)
        self.sound = lane("clips", 4)
        self.pictures = lane("pictures", 2)
        self.quick = lane("requests", 4)
