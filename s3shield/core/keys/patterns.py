"""Patterns for names: `*` is any text, `?` any one character, and nothing else is special."""

import fnmatch
import re
from collections.abc import Iterable


def covers(wide: str, narrow: str) -> bool:
    """True only if `wide` matches every name that `narrow` does."""
    return narrow in Patterns([wide]) and not ("?" in wide and "*" in narrow)


class Patterns:
    """An ordered list of patterns, each matching a whole name. Plain names cost one look-up."""

    def __init__(self, patterns: Iterable[str]) -> None:
        self._plain: dict[str, int] = {}
        self._wild: list[tuple[int, re.Pattern[str]]] = []
        for index, pattern in enumerate(patterns):
            if "*" in pattern or "?" in pattern:
                # fnmatch's translation does not backtrack across stars.
                expression = fnmatch.translate(pattern.replace("[", "[[]"))
                self._wild.append((index, re.compile(expression)))
            else:
                self._plain.setdefault(pattern, index)

    def first_match(self, name: str) -> int | None:
        plain = self._plain.get(name)
        for index, expression in self._wild:
            if plain is not None and plain < index:
                break
            if expression.match(name):
                return index
        return plain

    def __contains__(self, name: str) -> bool:
        return self.first_match(name) is not None
