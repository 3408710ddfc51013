"""The form in which words are compared."""

import unicodedata


def fold(text: str) -> str:
    """The form in which words are compared when case and Unicode form are ignored."""
    if text.isascii():
        return text.lower()
    return unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", text).casefold())
