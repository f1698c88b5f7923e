"""What a reader says about input that it cannot use."""

from collections import Counter


class TraceError(ValueError):
    """The trace cannot be read. The message names the cause, and the flag if one settles it."""


def quoted(text: str) -> str:
    """Make a piece of the user's file short, and safe to print on a terminal."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


class Skipped:
    """The rows that were not requests, counted by reason."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self._first_lines: dict[str, int] = {}

    def add(self, reason: str, line: int) -> None:
        self.counts[reason] += 1
        self._first_lines.setdefault(reason, line)

    def messages(self) -> list[str]:
        return [
            f"skipped {count:,} {'row' if count == 1 else 'rows'}: {reason} "
            f"({'' if count == 1 else 'first at '}line {self._first_lines[reason]:,})"
            for reason, count in self.counts.items()
        ]


class Repeats:
    """If no key comes twice, or all are one, the wrong column was probably read."""

    _FEWEST, _MOST = 6, 250_000

    def __init__(self) -> None:
        self._hashes: set[int] | None = set()
        """None once a key has repeated."""
        self._first_keys: set[str] = set()

    def watch(self, keys: list[str]) -> None:
        if len(self._first_keys) < 2:
            self._first_keys.update(keys)
        if self._hashes is not None and (before := len(self._hashes)) < self._MOST:
            self._hashes.update(map(hash, keys))
            if len(self._hashes) < before + len(keys):
                self._hashes = None

    def warnings(self) -> list[str]:
        if self._hashes is None and len(self._first_keys) == 1:
            [key] = self._first_keys
            return [
                f"every request has the same key, {quoted(key)}; check --key-column and --format"
            ]
        if self._hashes is None or len(self._hashes) < self._FEWEST:
            return []
        return [
            f"no key repeats in the first {len(self._hashes):,} requests, so none of them can "
            "hit; check --key-column and --format"
        ]
