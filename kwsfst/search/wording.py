"""One phrase of a pattern or an FST, as a plain term to search for."""

import re
from dataclasses import replace
from typing import NamedTuple

from kwsfst.query.phrase_graph import GappedTerm, Prefix, Token, Tokens, Wildcard
from kwsfst.values.term import Term


class Wording(NamedTuple):
    """The `term` has the phrase's words, from the first to the last. Its wildcards are `before`, `within` or `after`.

    `text` is the phrase as a hit names it, and is empty for a term that was plain to begin with. It is `open_ended`
    if its last word is a prefix.
    """

    term: Term
    text: str = ""
    weight: float = 1.0
    before: tuple[Wildcard, ...] = ()
    within: tuple[Wildcard, ...] = ()
    after: tuple[Wildcard, ...] = ()
    open_ended: bool = False

    @classmethod
    def of(cls, owner: Term, tokens: Tokens, weight: float) -> "Wording | None":
        """None for a phrase of wildcards alone, which has nothing to mishear."""
        named = [at for at, token in enumerate(tokens) if isinstance(token, str)]
        if not named:
            return None
        core = tokens[named[0] : named[-1] + 1]
        term = replace(owner, text=" ".join(token for token in core if isinstance(token, str)), pattern=False, fst=None)
        if within := _wildcards(core):
            term = GappedTerm(**vars(term), pieces=_pieces(core))
        before, after = _wildcards(tokens[: named[0]]), _wildcards(tokens[named[-1] + 1 :])
        text = " ".join(map(_shown, tokens))
        return cls(term, text, weight, before, within, after, isinstance(core[-1], Prefix))

    @property
    def exact_term(self) -> Term:
        """What has the term's exact hits: itself, or a pattern with its inner wildcards."""
        if not isinstance(self.term, GappedTerm):
            return self.term
        first, *others = (re.sub(r"([^\w\s])", r"\\\1", piece) for piece in self.term.pieces)
        gaps = (re.sub(r"(\W)", r"\\\1", wildcard.prefix) + "*" for wildcard in self.within)
        text = " ".join([first, *(f"{gap} {piece}" for gap, piece in zip(gaps, others, strict=True))])
        return Term(text, keep_case=self.term.keep_case, pattern=True)


def _wildcards(tokens: Tokens) -> tuple[Wildcard, ...]:
    return tuple(token for token in tokens if isinstance(token, Wildcard))


def _pieces(tokens: Tokens) -> tuple[str, ...]:
    pieces: list[list[str]] = [[]]
    for token in tokens:
        if isinstance(token, Wildcard):
            pieces.append([])
        else:
            pieces[-1].append(token)
    return tuple(map(" ".join, pieces))


def _shown(token: Token) -> str:
    if isinstance(token, Wildcard):
        return f"{token.prefix}*"
    return f"{token}*" if isinstance(token, Prefix) else token
