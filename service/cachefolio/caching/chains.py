"""Checking chains against a cache before any of their steps is taken."""

from cachefolio.caching.errors import ConflictError, InvalidInputError
from cachefolio.caching.ledger import Ledger
from cachefolio.caching.requests import Requests


def check_chains(ledger: Ledger, requests: Requests, now: float) -> None:
    """Raise if a chain repeats a key, or gives a key another parent or size than it has.

    `requests` has plain keys, or one or more whole chains. A key is held to what the resident set
    and the earlier of these chains say of it, even if it will have been evicted by its turn.
    """
    keys, sizes, depths = requests.keys, requests.sizes, requests.depths
    if not depths:
        return
    resident = ledger.resident
    expired = resident.expired(max(now, ledger.now))
    claims: dict[str, tuple[str | None, int, int]] = {}
    """Each key's parent, size and latest index."""
    for index, key in enumerate(keys):
        depth, size = depths[index], (sizes[index] if sizes else None) or 0
        if depth < 1 or (depth > 1 and (index == 0 or depths[index - 1] != depth - 1)):
            raise InvalidInputError(f"the depth of key {key!r} does not continue a chain")
        parent = keys[index - 1] if depth > 1 else None
        claim = claims.get(key)
        if claim is None:
            entry = resident.find(key)
            if entry is None or key in expired:
                claim = parent, size or 1, -1
            else:
                claim = None if entry.tree.parent is None else entry.tree.parent.key, entry.size, -1
        known_parent, known_size, known_at = claim
        if known_at > index - depth:
            raise InvalidInputError(f"the chain repeats key {key!r}")
        if known_parent != parent:
            raise ConflictError(
                f"key {key!r} has {_describe(known_parent)}, but the chain gives it "
                f"{_describe(parent)}: a key must stand for its whole prefix"
            )
        if size and size != known_size:
            raise ConflictError(f"key {key!r} has size {known_size}, but the chain gives it {size}")
        claims[key] = known_parent, known_size, index


def _describe(parent: str | None) -> str:
    return "no parent" if parent is None else f"the parent {parent!r}"
