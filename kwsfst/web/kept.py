"""Searches that the server keeps, so that paging, thresholds, filters and marks do not search again."""

import threading
from collections.abc import Callable, Hashable

from kwsfst.runtime.stopping import checkpoint
from kwsfst.values.hits import Hits

_MOST_SEARCHES = 256
_MOST_HITS = 100_000


class _Slot:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.hits: Hits | None = None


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
            return slot.hits
        finally:
            slot.lock.release()
            self._trim()

    def _trim(self) -> None:
        with self._lock:
            held = 0
            for rank, (key, slot) in enumerate(list(reversed(self._slots.items()))):
                size = 0 if slot.hits is None else len(slot.hits)
                if rank >= _MOST_SEARCHES or held + size > _MOST_HITS:
                    del self._slots[key]
                else:
                    held += size
