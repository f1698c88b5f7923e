"""Giving any hashable key a text, so that equal keys share one and no others do.

The engine knows only texts. A key that can be spelled gets its spelling, which is the same in every
process, and any other a text made from its hash. A text stays with the first key that got it for as
long as an entry or a lookup holds on to it.
"""

import itertools
import uuid
import weakref
from collections.abc import Callable
from numbers import Number
from typing import Any

from cachefolio.client.keys import UnkeyableError, text_of


class Alias(str):
    """A text that stands for `key`."""

    key: object


class Aliases:
    """Dead references are swept, since Python drops an exception that strikes in a callback."""

    def __init__(self, locked: Callable[..., Any]) -> None:
        self._locked = locked
        self._by_hash: dict[int, list[weakref.ref[Alias]]] = {}
        self._by_text: dict[str, weakref.ref[Alias]] = {}
        self._sweep_at = 64
        self._mark, self._numbers = f"\x1f<{uuid.uuid4().hex}>", itertools.count()

    def text_of(self, key: object) -> str:
        if type(key) is not tuple and isinstance(key, (str, int, Number)):
            return text_of(key)
        try:
            code = hash(key)
        except TypeError:  # A list or a dict counts by what it holds now.
            return text_of(key)
        if alias := self._find(key, code):
            return alias
        try:
            text = text_of(key)
        except UnkeyableError:
            text = f"{self._mark}{code}"
        added: str = self._locked(self.add, text, key, code)
        return added

    def add(self, text: str, key: object, code: int) -> Alias:
        if alias := self._find(key, code):
            return alias
        if text in self._by_text and self._by_text[text]():
            text += f"{self._mark}#{next(self._numbers)}"
        alias = Alias(text)
        alias.key = key
        self._by_text[text] = reference = weakref.ref(alias)
        self._by_hash[code] = [*_alive(self._by_hash.get(code, [])), reference]
        if len(self._by_text) + len(self._by_hash) > self._sweep_at:
            self._by_text = {text: each for text, each in self._by_text.items() if each()}
            self._by_hash = {code: each for code, each in self._by_hash.items() if _alive(each)}
            self._sweep_at = 64 + 2 * (len(self._by_text) + len(self._by_hash))
        return alias

    def _find(self, key: object, code: int) -> Alias | None:
        for reference in self._by_hash.get(code, ()):
            if (alias := reference()) and (alias.key is key or alias.key == key):
                return alias
        return None


def _alive(references: list[weakref.ref[Alias]]) -> list[weakref.ref[Alias]]:
    return [each for each in references if each()]
