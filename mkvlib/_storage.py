"""Pickle results as plain, versioned data, so that the code is free to move.

A pickle names `blank` below, the kind of result, and its data: numbers, text, arrays,
containers and other kinds. The names of the kinds and of their data are the format. To
change a released one, raise `VERSION` and add to `MIGRATIONS`.
"""

import pickle
from collections.abc import Callable
from typing import Any

VERSION = 2
Data = dict[str, Any]
# For a version, the function that turns a kind's data into that of the next version.
MIGRATIONS: dict[int, Callable[[Any, Data], Data]] = {}
_KINDS: dict[str, type] = {}


class Stored:
    """A kind of result. By default its data are its attributes."""

    def __init_subclass__(cls) -> None:
        if cls.__module__.startswith("mkvlib."):
            _KINDS[cls.__name__] = cls

    def _to_data(self) -> Data:
        return dict(vars(self))

    def _from_data(self, data: Data) -> None:
        vars(self).update(data)

    def __reduce__(self) -> tuple[Any, ...]:
        kind = type(self)
        if is_ours(self):
            return blank, (kind.__name__,), (VERSION, self._to_data())
        # A user's subclass is named as pickle names any class, and may have hooks or
        # slots of its own, which expect Python's usual state.
        hooks = kind.__getstate__, kind.__setstate__, getattr(kind, "__slots__", ())
        if hooks != (object.__getstate__, Stored.__setstate__, ()):
            return blank, (kind,), self.__getstate__()
        return blank, (kind,), (VERSION, self._to_data())

    def __setstate__(self, state: Any) -> None:
        version, data = state if isinstance(state, tuple) else (1, state)
        if not isinstance(version, int):  # Python's pair of attributes and slots
            for name, value in data.items():
                object.__setattr__(self, name, value)
            version, data = 1, version or {}
        if version > VERSION:
            raise _too_new(f"version {version} of the format")
        for older in range(version, VERSION):
            data = MIGRATIONS[older](self, data)
        self._from_data(data)


def blank(kind: str | type) -> Any:
    """Return an object of this kind, which pickle then fills."""
    if isinstance(kind, str) and kind not in _KINDS:
        raise _too_new(f"a result of the kind {kind}")
    return object.__new__(_KINDS[kind] if isinstance(kind, str) else kind)


def is_ours(stored: Stored) -> bool:
    """Say whether the class is the library's own, and no user's subclass."""
    return _KINDS.get(type(stored).__name__) is type(stored)


def without(attributes: Data, *names: str) -> Data:
    return {name: value for name, value in attributes.items() if name not in names}


def packed(value: Any) -> bytes:
    """Pickle what a user supplied, which may be a lambda or of a local class."""
    import cloudpickle

    return cloudpickle.dumps(value)


def _too_new(what: str) -> Exception:
    return pickle.UnpicklingError(
        f"This pickle holds {what}, from a later release: upgrade mkvlib to open it."
    )
