"""The pattern language's parser.

pattern  = sequence ("|" sequence)*
sequence = (item "?"?)+
item     = word | prefix* | * | @list | "literal words" | "(" pattern ")" | "[" pattern "]"
"""

import re
from dataclasses import dataclass
from typing import Literal, NamedTuple, NoReturn

from kwsfst.errors import QueryError

MAX_PATTERN_CHARACTERS = 5000
MAX_DEPTH = 20

_TOKEN = re.compile(r'\s*(?:(?P<mark>[()\[\]|?])|(?P<quoted>"[^"]*")|(?P<word>(?:\\.|[^\s()\[\]|?"\\])+)|(?P<bad>\S))')
_ESCAPE = re.compile(r"\\(.)")
_CLOSERS = {"(": ")", "[": "]"}


@dataclass(frozen=True)
class Node:
    """A part of a pattern. `position` counts characters from 0."""

    kind: Literal["words", "prefix", "wildcard", "list", "sequence", "choice", "optional"]
    position: int
    text: str = ""
    parts: tuple["Node", ...] = ()


class _Token(NamedTuple):
    kind: str
    text: str
    position: int


def fail(pattern: str, position: int, cause: str) -> NoReturn:
    """Raise an error that points at one character of the pattern."""
    low = max(0, position - 40)
    shown = re.sub(r"\s", " ", pattern[low : position + 40])
    raise QueryError(f"at character {position + 1} of the pattern: {cause}\n    {shown}\n    {' ' * (position - low)}^")


def parse(pattern: str) -> Node:
    if len(pattern) > MAX_PATTERN_CHARACTERS:
        raise QueryError(
            f"the pattern has {len(pattern):,} characters; the limit is {MAX_PATTERN_CHARACTERS:,}. "
            "Put long sets of alternatives in a named list."
        )
    parser = _Parser(pattern)
    node = parser.choice(0)
    if parser.token.kind != "end":
        fail(pattern, parser.token.position, f'this "{parser.token.text}" closes nothing.')
    return node


class _Parser:
    def __init__(self, pattern: str) -> None:
        self._pattern = pattern
        self._tokens = [_Token("end", "", len(pattern))]
        for match in reversed(list(_TOKEN.finditer(pattern.rstrip()))):
            kind = match.lastgroup or "bad"
            self._tokens.append(_Token(match[kind] if kind == "mark" else kind, match[kind], match.start(kind)))

    @property
    def token(self) -> _Token:
        return self._tokens[-1]

    def _fail(self, token: _Token, cause: str) -> NoReturn:
        fail(self._pattern, token.position, cause)

    def choice(self, depth: int) -> Node:
        parts = [self._sequence(depth)]
        while self.token.kind == "|":
            self._tokens.pop()
            parts.append(self._sequence(depth))
        return parts[0] if len(parts) == 1 else Node("choice", parts[0].position, parts=tuple(parts))

    def _sequence(self, depth: int) -> Node:
        parts = []
        while self.token.kind not in ("|", ")", "]", "end"):
            node = self._item(depth)
            if self.token.kind == "?":
                self._tokens.pop()
                node = Node("optional", node.position, parts=(node,))
            parts.append(node)
        if not parts:
            self._fail(self.token, "a word is missing here.")
        return parts[0] if len(parts) == 1 else Node("sequence", parts[0].position, parts=tuple(parts))

    def _item(self, depth: int) -> Node:
        token = self._tokens.pop()
        if token.kind in _CLOSERS:
            if depth == MAX_DEPTH:
                self._fail(token, f"brackets may be nested {MAX_DEPTH} deep, and no deeper.")
            inner = self.choice(depth + 1)
            if self._tokens.pop().kind != _CLOSERS[token.kind]:
                self._fail(token, f'this "{token.text}" has no "{_CLOSERS[token.kind]}".')
            return inner if token.kind == "(" else Node("optional", token.position, parts=(inner,))
        if token.kind == "?":
            self._fail(token, '"?" must follow the word or group that is optional.')
        if token.kind == "bad":
            self._fail(token, "this quotation mark is not closed." if token.text == '"' else '"\\" escapes nothing.')
        if token.kind == "quoted":
            if not token.text[1:-1].strip():
                self._fail(token, "there is nothing between these quotation marks.")
            return Node("words", token.position, token.text[1:-1])
        return self._word(token)

    def _word(self, token: _Token) -> Node:
        if token.text == "*":
            if token.position and self._pattern[token.position - 1] in ")]":
                self._fail(token, '"*" stands for one word, and does not repeat a group. Put a space before it.')
            return Node("wildcard", token.position)
        if token.text == "@":
            self._fail(token, '"@" must be followed by the name of a list.')
        if token.text[0] == "@":
            return Node("list", token.position, token.text[1:])
        star = _ESCAPE.sub("__", token.text).find("*")
        if star < 0:
            return Node("words", token.position, _ESCAPE.sub(r"\1", token.text))
        if star < len(token.text) - 1:
            fail(self._pattern, token.position + star, '"*" stands alone for any word, or ends a prefix.')
        return Node("prefix", token.position, _ESCAPE.sub(r"\1", token.text[:-1]))
