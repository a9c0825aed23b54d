"""Read and put back what an object or a container holds, without running any code of its own."""

from __future__ import annotations

import operator
from collections import OrderedDict, deque
from itertools import islice
from types import MemberDescriptorType
from typing import Any

MISSING = object()
NESTING, MOST_NESTED = (dict, list, set, deque, tuple), 1024


def containers_of(owner: Any) -> list[Any]:
    """Its `__dict__`, the containers in that, and the nearest of those nested in them."""
    return containers_in(vars(owner))


def containers_in(state: dict[str, Any]) -> list[Any]:
    found = {id(x): x for x in (state, *state.values()) if isinstance(x, NESTING)}
    for x in (queue := [x for x in found.values() if x and x is not state]):
        for part in islice(x.values() if isinstance(x, dict) else x, MOST_NESTED):
            if isinstance(part, NESTING) and id(part) not in found and len(queue) < MOST_NESTED:
                queue.append(found.setdefault(id(part), part))
    return [x for x in found.values() if not isinstance(x, tuple)]


def _plain_type(container: Any) -> Any:
    """Whose methods to use, for a subclass's own may fail or change its parts."""
    return next(cls for cls in (OrderedDict, *NESTING) if isinstance(container, cls))


def plain_copy(container: Any) -> Any:
    cls = _plain_type(container)
    return dict(cls.items(container)) if issubclass(cls, dict) else cls(cls.__iter__(container))


def holds(container: Any, contents: Any) -> bool:
    """Whether it has these very objects, in this order."""
    if type(container) not in NESTING:
        container = plain_copy(container)
    if len(container) != len(contents) or not all(map(operator.is_, container, contents)):
        return False
    is_mapping = isinstance(contents, dict)
    return not is_mapping or all(map(operator.is_, container.values(), contents.values()))


def refill(container: Any, contents: Any) -> None:
    """It writes only what has changed, since a loop or another thread may be reading."""
    if holds(container, contents):
        return
    cls = _plain_type(container)
    if not contents:
        cls.clear(container)
    elif not isinstance(container, dict):
        cls.clear(container)
        (cls.update if cls is set else cls.extend)(container, contents)
    else:
        for key in [key for key in cls.keys(container) if key not in contents]:
            cls.__delitem__(container, key)
        if any(map(operator.is_not, cls.keys(container), contents)):
            cls.clear(container)
        for key, value in contents.items():
            if dict.get(container, key, MISSING) is not value:
                cls.__setitem__(container, key, value)


def bound(owner: Any, name: str) -> Any:
    """`owner` is a module's globals, a class, or an object with slots."""
    if type(owner) is dict or issubclass(type(owner), type):
        return (owner if type(owner) is dict else vars(owner)).get(name, MISSING)
    try:
        return object.__getattribute__(owner, name)
    except (AttributeError, ValueError):
        return MISSING


def bind(owner: Any, name: str, value: Any) -> None:
    if bound(owner, name) is value:
        return
    kind: Any = type if issubclass(type(owner), type) else object
    if value is MISSING:
        (dict.__delitem__ if type(owner) is dict else kind.__delattr__)(owner, name)
    else:
        (dict.__setitem__ if type(owner) is dict else kind.__setattr__)(owner, name, value)


def slots_of(cls: type) -> list[str]:
    members = (x for base in cls.__mro__ if "__slots__" in vars(base) for x in vars(base).items())
    return [name for name, kind in members if type(kind) is MemberDescriptorType]
