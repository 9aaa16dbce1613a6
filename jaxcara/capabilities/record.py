"""How a domain or a method declares an optional capability, and how a solver looks it up."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self, TypeVar

from jaxcara.core.module import Module

DEFAULT: Any = None
"""Marks a function that the author may leave out, because the lookup fills in a default."""


@dataclasses.dataclass(frozen=True)
class Record:
    """The flags and functions of one capability."""

    @classmethod
    def among(cls, records: tuple["Record", ...]) -> Self:
        """The first record of this type as it was declared, or a blank one if there is none."""
        if not isinstance(records, tuple):
            raise TypeError(f"`capabilities()` must return a tuple, but returns {records!r}.")
        for record in records:
            if isinstance(record, cls):
                return record
        return cls()

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)

    def completed(self, owner: Any) -> Self:
        """A copy in which each function that was left out is the default for this owner."""
        copy = object.__new__(type(self))  # This runs on every lookup, and `replace` is slow.
        fields = vars(copy)
        fields.update(vars(self))
        for name, default in self._defaults().items():
            if fields[name] is None:
                fields[name] = functools.partial(default, owner)
        return copy

    def _defaults(self) -> dict[str, Callable[..., Any]]:
        """The default of each function. It takes the owner as an extra first argument."""
        return {}


R = TypeVar("R", bound=Record)


class Capable(Module):
    """A domain or a method: something that declares records."""

    def capabilities(self) -> tuple[Record, ...]:
        """The records of what else it offers. The first record of each type is the one used."""
        return ()

    def _declared_record(self, kind: type[R]) -> R:
        return kind.among(self.capabilities())

    def _record_in_force(self, kind: type[R]) -> R:
        """The record that solvers see. `compat.hooks` extends this to a subclass's old hooks."""
        return self._declared_record(kind)


def look_up(kind: type[R], owner: Capable) -> R:
    """The owner's record of this type, with its defaults filled in."""
    return owner._record_in_force(kind).completed(owner)
