"""Searches that the server keeps, so that paging, thresholds, filters and marks do not search again."""

import threading
from collections.abc import Callable, Hashable
from operator import attrgetter

from kwsfst.runtime.stopping import checkpoint
from kwsfst.values.hits import Hits

_MOST_SEARCHES = 256
_MOST_HITS = 100_000
_SIZE = attrgetter("size")


class _Slot:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.hits: Hits | None = None
        self.size = 0


class KeptHits:
    """The searches that were wanted last. Requests that want the same one at once share the work."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._slots: dict[Hashable, _Slot] = {}

    def get(self, key: Hashable, search: Callable[[], Hits]) -> Hits:
        with self._lock:
            slot = self._slots[key] = self._slots.pop(key, _Slot())
        # If the request at work is stopped, the next in line takes over.
        while not slot.lock.acquire(timeout=0.1):
            checkpoint()
        try:
            if slot.hits is None:
                slot.hits = search()
                slot.size = len(slot.hits)
            return slot.hits
        finally:
            slot.lock.release()
            self._trim()

    def _trim(self) -> None:
        with self._lock:
            while len(self._slots) > _MOST_SEARCHES:
                del self._slots[next(iter(self._slots))]
            if sum(map(_SIZE, self._slots.values())) <= _MOST_HITS:
                return
            held = 0
            for key, slot in list(reversed(self._slots.items())):
                if held + slot.size > _MOST_HITS:
                    del self._slots[key]
                else:
                    held += slot.size
