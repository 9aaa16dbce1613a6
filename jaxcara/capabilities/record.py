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
        if not isinstance(records, tuple | list):
            raise TypeError(f"`capabilities()` must return a tuple, but returns {records!r}.")
        return next((record for record in records if isinstance(record, cls)), None) or cls()

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)

    def completed(self, owner: Any) -> Self:
        """A copy in which each function that was left out is the default for this owner."""
        missing = {name: f for name, f in self._defaults().items() if getattr(self, name) is None}
        return self.replace(**{name: functools.partial(f, owner) for name, f in missing.items()})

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


def look_up(kind: type[R], owner: Capable) -> R:
    """The owner's record of this type, with its defaults filled in."""
    return owner._declared_record(kind).completed(owner)
