"""The hooks that `Domain` and `Method` had in release 0.2.0, which are now fields of records.

The adapter works in both directions. The base classes get every old name back, and answer it from
`capabilities()`. When a solver looks up a record, any old name that a subclass defines replaces
that field. The first direction never reads the second, so an override can call `super()`.
"""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, ClassVar

from jax import Array

from jaxcara.capabilities import Faces, Projection, Record, Scaling, Structure
from jaxcara.divergences import Divergence, Euclidean
from jaxcara.domains.base import Domain
from jaxcara.iteration.protocol import Method, Stepping, Traits


def _names(unchanged: str, **renamed: str) -> dict[str, str]:
    return {name: name for name in unchanged.split()} | renamed


FIELDS: dict[type[Record], dict[str, str]] = {
    Projection: _names(
        "project centre takes_entropy",
        can_project="supports",
        project_with_gap="with_gap",
        projects_by_formula="is_formula",
    ),
    Faces: _names(
        "project_locally face_atoms strictly_convex_parts",
        has_flat_faces="flat",
        has_turning_faces="turning",
    ),
    Scaling: _names("frame in_frame without_normal", has_fixed_sum="fixed_sum"),
    Structure: _names(
        "network strip takes_masks can_avoid on_coordinates embedding",
        is_in_standard_form="standard_form",
    ),
    Traits: _names(
        "keeps_atoms reads_atoms independent_atoms is_nonsmooth is_finite averages "
        "optimises_weights uses_gram for_approximation for_kernel for_minimisation",
        minds_room="manages_capacity",
    ),
    Stepping: _names("chunk chunk_for before_chunk patience examines_start"),
}
"""For each record, the field that each old name has become."""

_NAMES = {kind: set(fields) for kind, fields in FIELDS.items()}
_NAMES[Faces].add("has_faces")


def install_old_hooks() -> None:
    """Puts the old names on the base classes, and makes lookups honour a subclass's own."""
    for kind, fields in FIELDS.items():
        base = Method if kind in (Traits, Stepping) else Domain
        for name, field in fields.items():
            setattr(base, name, _old_member(base, kind, field))
    special = {"can_project": _can_project, "project_locally": _project_locally}
    for name, member in (special | {"has_faces": property(_has_faces)}).items():
        setattr(Domain, name, member)
    Domain._record_in_force = Method._record_in_force = _with_old_hooks  # type: ignore[assignment]
    # Declaring the flags lets a subclass assign them, and fixes their place among its fields.
    flags = [(name, ClassVar) for name, value in vars(Method).items() if isinstance(value, _Flag)]
    declared = vars(dataclasses.make_dataclass("Flags", flags))["__dataclass_fields__"]
    vars(Method)["__dataclass_fields__"].update(declared)


# A subclass defines an old name, and a solver reads the record.


def _with_old_hooks(owner: Any, kind: type[Record]) -> Record:
    """The record that `owner` declares, with the old hooks that it defines in place of fields."""
    record, names = owner._declared_record(kind), _NAMES[kind]
    classes = type(owner).__mro__
    subclasses = classes[: classes.index(Domain if isinstance(owner, Domain) else Method)]
    defined = {name for place in (owner, *subclasses) for name in vars(place).keys() & names}
    defined = {name for name in defined if _is_hook(owner, kind, name)}
    if not defined:
        return record
    changes = {new: getattr(owner, old) for old, new in FIELDS[kind].items() if old in defined}
    if "project" in defined:
        changes["supports"] = owner.can_project
    if defined & {"has_faces", "project_locally"}:
        changes["project_locally"] = owner.project_locally if owner.has_faces else None
        changes["uses_projection"] = False
    return record.replace(**changes)


def _is_hook(owner: Any, kind: type[Record], name: str) -> bool:
    """False if a subclass uses the name for something else, such as an array called `centre`."""
    if name == "project":
        return _defines(owner, name, 2)
    return FIELDS[kind].get(name) not in kind()._defaults() or callable(getattr(owner, name))


# A class declares a record, and a program reads the old name.


def _old_member(base: type, kind: type[Record], field: str) -> Any:
    """A method, a property or a class attribute, as the hook was, that answers from a field."""
    read = lambda owner: getattr(owner._declared_record(kind).completed(owner), field)
    if field in kind()._defaults():
        return lambda self, *arguments, **named: read(self)(*arguments, **named)
    return property(read) if base is Domain else _Flag(read)


@dataclasses.dataclass
class _Flag:
    """A method's flag. Read on a class, it is the flag of an instance with every field `None`."""

    read: Callable[[Any], Any]

    def __get__(self, method: Any, kind: Any) -> Any:
        if method is None:
            method = object.__new__(kind)
            vars(method).update((field.name, None) for field in dataclasses.fields(kind))
        return self.read(method)


def _can_project(self: Any, divergence: Divergence) -> bool:
    projection = self._declared_record(Projection)
    if projection.project is None:
        return divergence.is_euclidean and _defines(self, "project", 2)
    return projection.completed(self).supports(divergence)


def _has_faces(self: Any) -> bool:
    faces = self._declared_record(Faces)
    if faces.project_locally is not None or _defines(self, "project_locally", 3):
        return True
    return faces.uses_projection and self.can_project(Euclidean())


def _project_locally(self: Any, y: Array, point: Array, gradient: Array) -> Array:
    own = self._declared_record(Faces).project_locally
    return self.project(y, Euclidean()) if own is None else own(y, point, gradient)


def _defines(domain: Domain, name: str, arguments: int) -> bool:
    """Whether a subclass has its own method of this name, which takes the hook's arguments."""
    if getattr(type(domain), name) is getattr(Domain, name):
        return False
    try:
        inspect.signature(getattr(domain, name)).bind(*[None] * arguments)
    except TypeError:
        return False
    return True
