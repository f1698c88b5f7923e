"""Spelling Python values as keys, so that two which can be told apart never share one.

A key is a string, since the service may be the one to decide. A `repr` will not do: it may leave
out what tells two values apart, or show an address that is used again.
"""

import dataclasses
import datetime
import functools
import hashlib
import itertools
import math
import struct
import sys
import types
import uuid
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from decimal import Decimal
from enum import Enum
from inspect import isbuiltin
from numbers import Integral, Number
from typing import Any

from cachefolio.client.errors import InvalidInputError
from cachefolio.client.inputs import checked_key

LONGEST_PLAIN = 200
_FAITHFUL: list[Any] = [types.NoneType, bool, str, bytes, range, Decimal]
_FAITHFUL += datetime.date, datetime.timedelta, datetime.timezone
_ATOMS: dict[type, Callable[[Any], str]] = {
    **{kind: kind.__repr__ for kind in _FAITHFUL},
    uuid.UUID: lambda x: f"UUID('{uuid.UUID.__str__(x)}')",
    # Python refuses to print very long integers in decimal, and prints every NaN alike.
    int: lambda x: int.__repr__(x) if int.bit_length(x) < 2000 else hex(x),
    float: lambda x: f"nan{struct.pack('>d', x).hex()}" if math.isnan(x) else float.__repr__(x),
    complex: lambda x: f"complex{spell((x.real, x.imag))}",
}
# These modules are slow to import, and no value is of their types until somebody has done that.
_LATE_ATOMS: dict[str, Callable[[Any], dict[type, Callable[[Any], str]]]] = {
    "fractions": lambda module: {module.Fraction: module.Fraction.__repr__},
    "pathlib": lambda module: dict.fromkeys(
        (module.PurePosixPath, module.PureWindowsPath, module.PosixPath, module.WindowsPath),
        lambda x: f"{type(x).__name__}({module.PurePath.__str__(x)!r})",
    ),
}
_FIELDS = types.MemberDescriptorType, types.GetSetDescriptorType
_labels: dict[int, tuple[str, object]] = {}
_namesakes: dict[str, Iterator[int]] = {}


class UnkeyableError(InvalidInputError, TypeError):
    def __init__(self, what: str) -> None:
        hint = "use strings or numbers, or give cached() a key= function that returns them"
        super().__init__(f"{what} cannot be part of a cache key; {hint}")


def text_of(key: object) -> str:
    """The text of a key that the user chose. All but strings and integers begin with a mark."""
    if isinstance(key, (str, int, Integral)) and not isinstance(key, bool):
        return checked_key(key)
    return "\x1f" + shortened(spell(key, is_chosen=True))


def shortened(text: str) -> str:
    return text if len(text) <= LONGEST_PLAIN else "#" + hashlib.sha256(text.encode()).hexdigest()


def spell(value: Any, is_chosen: bool = False, depth: int = 0) -> str:
    """In a key that the user chose, equal sets are one key, and an object may stand for itself."""
    kind: Any = type(value)
    if atom := _ATOMS.get(kind):
        return atom(value)
    if depth > 100:
        raise UnkeyableError("a value that contains itself, or is nested 100 deep,")
    if issubclass(kind, type):
        return _name_of(value)
    if issubclass(kind, Enum):
        is_named = kind.__members__.get(value._name_) is value
        return f"{_name_of(kind)}.{value._name_ if is_named else spell([value._value_])}"
    if issubclass(kind, datetime.tzinfo):
        is_named = kind is getattr(sys.modules.get("zoneinfo"), "ZoneInfo", None) and value.key
        return repr(value) if is_named else identity(value)
    is_numpy = kind.__module__ == "numpy" and issubclass(kind, sys.modules["numpy"].generic)
    if is_numpy and value.dtype.kind != "V":
        return f"{_name_of(kind)}({value.dtype.str},{value.tobytes().hex()})"
    # A subclass is its own name, its base's contents, and whatever it has added to them.
    for index, base in enumerate(kind.__mro__):
        if base not in _ATOMS and (module := base.__module__.partition(".")[0]) in _LATE_ATOMS:
            _ATOMS.update(_LATE_ATOMS[module](sys.modules[module]))
        if (contents := _contents(base, value, is_chosen, depth + 1)) is not None:
            if base is kind:
                return contents
            added = spell(_attributes(value, kind.__mro__[:index]), is_chosen, depth + 1)
            return f"{_name_of(kind)}({contents},{added})"
    if is_chosen and kind.__eq__ is object.__eq__:
        return identity(value)
    raise UnkeyableError(f"a {kind.__name__}")


def identity(value: object, label: str = "") -> str:
    """Name an object while it lives. Unlike an address, the name is never used again."""
    if id(value) not in _labels:
        try:
            # A callback written in Python could be interrupted, and would drop the exception.
            reference = weakref.ref(value, functools.partial(_labels.pop, id(value)))
        except TypeError:
            raise UnkeyableError(f"a {type(value).__name__} with no __weakref__") from None
        _labels.setdefault(id(value), (f"<{label or uuid.uuid4().hex}>", reference))
    return _labels[id(value)][0]


def full_name(named: Any) -> str:
    """multiprocessing gives the main module another name in its workers."""
    module = "__main__" if named.__module__ == "__mp_main__" else named.__module__
    return f"{module}.{getattr(named, '__qualname__', 'function')}"


def _name_of(kind: type) -> str:
    """Classes made by one factory, or defined again, have the same name."""
    if known := _labels.get(id(kind)):
        return known[0]
    name = full_name(kind)
    return identity(kind, f"{name!r}#{next(_namesakes.setdefault(name, itertools.count(1)))}")


def _contents(base: Any, value: Any, is_chosen: bool, depth: int) -> str | None:
    """Spell what `base` holds of the value, by its own methods: a subclass's may hide some."""
    if base in (tuple, list, set, frozenset):
        items = list(base.__iter__(value))
    elif base in (dict, OrderedDict):
        items = list(itertools.chain(*base.items(value)))
    elif base in (datetime.datetime, datetime.time):
        items = [base.isoformat(value), value.fold, value.tzinfo]
    elif base is object and dataclasses.is_dataclass(value):
        makers = (vars(kind).get("__new__") for kind in type(value).__mro__[:-1])
        return None if any(map(isbuiltin, makers)) else ""  # A base written in C hides its state.
    else:
        return _ATOMS[base](value) if base in _ATOMS else None
    texts = [spell(item, is_chosen, depth) for item in items]
    # Only numbers come out of a set in the same order in every process.
    if base in (set, frozenset) and (is_chosen or not all(isinstance(x, Number) for x in items)):
        texts.sort()
    return f"{'' if base is tuple else base.__name__}({','.join(texts)})"


def _attributes(value: object, classes: tuple[type, ...]) -> dict[object, object]:
    found = dict(getattr(value, "__dict__", {}))
    if "__orig_class__" in found:  # What `Box[int](...)` leaves behind.
        found["__orig_class__"] = repr(found["__orig_class__"])
    for name, field in (item for kind in classes for item in vars(kind).items()):
        if isinstance(field, functools.cached_property) and isinstance(value, Hashable):
            found.pop(name, None)  # It follows from the rest, whether or not it has been used.
        is_slot = isinstance(field, _FIELDS) and name not in ("__dict__", "__weakref__")
        if is_slot and hasattr(value, name):
            found[name] = field.__get__(value)
    return found
