"""Text for people: outside text made safe to show, hints for misspelt words, and counts."""

import difflib
from collections.abc import Collection, Iterable


def printable(text: str) -> str:
    """Escape control characters, so that a name cannot forge a log line or steer a terminal."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def nearest(word: str, choices: Iterable[str]) -> str | None:
    by_lower_case = {choice.lower(): choice for choice in choices}
    matches = difflib.get_close_matches(word[:80].lower(), by_lower_case, n=1)
    return by_lower_case[matches[0]] if matches else None


def suggestion(word: str, choices: Collection[str]) -> str:
    """The nearest choice as a question, or else all of them."""
    meant = nearest(word, choices)
    return f"did you mean {meant!r}?" if meant else f"choose from {', '.join(choices)}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
