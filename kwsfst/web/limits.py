"""What the server refuses."""

import math
import time
from collections import OrderedDict
from dataclasses import dataclass

from fastapi import HTTPException

from kwsfst.query.pattern_syntax import Node, parse
from kwsfst.values.term import Term

_CLIENTS_REMEMBERED = 10_000


@dataclass(frozen=True)
class Limits:
    """`rate` is requests a second from one address, which may save up two seconds' worth.

    A search is stopped after `seconds`, and the making of a file to download after `download_seconds`.
    `clip_seconds` bounds what is converted to be played, and `saved_seconds` the clips of one download.
    """

    rate: int = 500
    url_bytes: int = 8192
    body_bytes: int = 16384
    characters: int = 300
    words: int = 16
    wildcards: int = 2
    fuzzy_phrases: int = 16
    hits: int = 10_000
    hits_with_context: int = 100
    downloaded_hits: int = 100_000
    clip_seconds: int = 60
    waiting: int = 64
    seconds: int = 60
    download_seconds: int = 600
    terms: int = 8
    clips: int = 500
    saved_seconds: int = 3600

    def check_cost(self, term: Term, exact: bool) -> None:
        """Refuse a query by its text alone, before any work."""
        if len(term.text) > self.characters:
            raise over_limit(f"the term has {len(term.text):,} characters", self.characters)
        if not term.pattern:
            if len(term.words) > self.words:
                raise over_limit(f"the term has {len(term.words)} words", self.words)
            return
        words, wildcards, phrases = _size(parse(term.text))
        if words > self.words:
            raise over_limit(f"the pattern can match {words} words in a row", self.words)
        if wildcards > self.wildcards:
            raise over_limit(f"the pattern has {wildcards} stars", self.wildcards)
        if phrases > self.fuzzy_phrases and not (exact or wildcards):
            raise over_limit(f"the pattern stands for {phrases:,} phrases in a fuzzy search", self.fuzzy_phrases)


def over_limit(what: str, limit: int) -> HTTPException:
    return HTTPException(422, f"{what}, and the server's limit is {limit:,}. Ask for less, or use the command line.")


def has_wildcard(node: Node) -> bool:
    """Whether a pattern has a place for any word, which can make it a thousand times dearer."""
    return node.kind == "wildcard" or any(map(has_wildcard, node.parts))


def _size(node: Node) -> tuple[int, int, int]:
    """A pattern's longest match in words, its stars, and the phrases that it stands for."""
    if not node.parts:
        return max(len(node.text.split()), 1), int(node.kind in ("wildcard", "prefix")), 1
    words, wildcards, phrases = zip(*map(_size, node.parts), strict=True)
    if node.kind != "sequence":
        return max(words), sum(wildcards), sum(phrases) + (node.kind == "optional")
    return sum(words), sum(wildcards), math.prod(phrases)


class RateLimiter:
    """A token bucket for each address."""

    def __init__(self, rate: float) -> None:
        self._rate = rate
        self._buckets: OrderedDict[str, tuple[float, float]] = OrderedDict()

    def admits(self, address: str) -> bool:
        now, full = time.monotonic(), 2 * self._rate
        tokens, then = self._buckets.pop(address, (full, now))
        tokens = min(full, tokens + (now - then) * self._rate)
        self._buckets[address] = tokens - (tokens >= 1), now
        if len(self._buckets) > _CLIENTS_REMEMBERED:
            self._buckets.popitem(last=False)
        return tokens >= 1
