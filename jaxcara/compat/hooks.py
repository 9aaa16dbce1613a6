"""The hooks that `Domain` and `Method` had in release 0.2.0, which are now fields of records.

The adapter works in both directions. The base classes get every old name back, and answer it from
`capabilities()`. When a solver looks up a record, any old name that a subclass defines replaces
that field. The old names read `_declared_record` and never `_record_in_force`, so an override
can call `super()`.
"""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, ClassVar

from jax import Array

from jaxcara import domains, methods
from jaxcara.capabilities import Faces, Projection, Record, Scaling, Structure
from jaxcara.divergences import Divergence, Euclidean
from jaxcara.domains.base import Domain
from jaxcara.domains.symmetric import Symmetric
from jaxcara.domains.transport import Marginals
from jaxcara.iteration.conditional_gradient import ConditionalGradient
from jaxcara.iteration.projecting import Projecting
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

_PROJECTS, _FACES = "can_project project", "has_faces project_locally"
_OWN_NAMES: dict[type, str] = {
    domains.BasePolytope: f"can_project {_FACES} without_normal",
    domains.Birkhoff: "frame in_frame has_fixed_sum is_in_standard_form strip",
    domains.Box: f"{_PROJECTS} centre has_flat_faces project_with_gap",
    domains.ConvexHull: "face_atoms frame in_frame",
    domains.KernelHull: "embedding frame",
    domains.KSparse: f"{_PROJECTS} has_flat_faces",
    domains.LpBall: f"{_PROJECTS} {_FACES} has_flat_faces",
    domains.NuclearBall: _PROJECTS,
    domains.PartialMatchings: "frame in_frame",
    domains.Paths: f"{_FACES} has_flat_faces network is_in_standard_form takes_masks can_avoid "
    "without_normal",
    domains.Polyhedron: f"{_PROJECTS} has_flat_faces has_turning_faces project_with_gap "
    "projects_by_formula",
    domains.Product: " ".join(FIELDS[Projection]) + f" {_FACES} has_flat_faces has_turning_faces "
    "takes_masks can_avoid without_normal",
    domains.ShortestPaths: "takes_masks can_avoid",
    domains.Spectraplex: _PROJECTS,
    domains.Transport: "frame has_fixed_sum is_in_standard_form",
    domains.Union: "strictly_convex_parts",
    Marginals: f"{_FACES} has_flat_faces network takes_masks without_normal",
    Symmetric: f"{_PROJECTS} has_fixed_sum has_flat_faces takes_masks takes_entropy",
    methods.AdaptiveAwayStep: "chunk minds_room patience",
    methods.ConditionalSubgradient: "chunk is_nonsmooth minds_room patience",
    methods.Corrective: "chunk for_kernel independent_atoms minds_room patience uses_gram",
    methods.FrankWolfe: "averages for_approximation",
    methods.MirrorDescent: "averages for_kernel for_minimisation minds_room optimises_weights "
    "reads_atoms uses_gram",
    methods.PrimalDual: "chunk is_nonsmooth",
    methods.PrimalMirrorDescent: "for_minimisation",
    methods.RandomizedSmoothing: "is_nonsmooth minds_room",
    methods.Restarted: "minds_room optimises_weights",
    methods.Sampling: "averages minds_room optimises_weights",
    methods.SpectralGradient: "chunk_for",
    ConditionalGradient: "minds_room patience",
    Projecting: "chunk keeps_atoms patience",
}
"""The old names that each class defined itself. They precede a subclass's later bases."""


def install_old_hooks() -> None:
    """Puts the old names on the base classes, and makes lookups honour a subclass's own."""
    for kind, fields in FIELDS.items():
        base = Method if kind in (Traits, Stepping) else Domain
        for name, field in fields.items():
            setattr(base, name, _old_member(base, kind, field))
    special = {"can_project": _can_project, "project_locally": _project_locally}
    for name, member in (special | {"has_faces": property(_has_faces)}).items():
        setattr(Domain, name, member)
    for owner, names in _OWN_NAMES.items():
        for name in names.split():
            setattr(owner, name, vars(_base_of(owner))[name])
    methods.FrankWolfe.optimises_weights = property(_optimises_weights)  # type: ignore[attr-defined]
    domains.LpBall.strictly_convex_parts = property(_strictly_convex_parts)  # type: ignore[attr-defined]
    Domain._record_in_force = Method._record_in_force = _with_old_hooks  # type: ignore[assignment]
    # Declaring the flags lets a subclass assign them, and fixes their place among its fields.
    flags = [(name, ClassVar) for name, value in vars(Method).items() if isinstance(value, _Flag)]
    declared = vars(dataclasses.make_dataclass("Flags", flags))["__dataclass_fields__"]
    vars(Method)["__dataclass_fields__"].update(declared)


# A subclass defines an old name, and a solver reads the record.


def _with_old_hooks(owner: Any, kind: type[Record]) -> Record:
    """The record that `owner` declares, with the old hooks that it defines in place of fields."""
    record, base, classes = owner._declared_record(kind), _base_of(type(owner)), type(owner).__mro__
    members: dict[str, Any] = {}
    for place in (*reversed(classes[: classes.index(base)]), owner):
        members.update((name, vars(place)[name]) for name in vars(place).keys() & _NAMES[kind])
    defined = {name for name in members if members[name] is not vars(base)[name]}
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


def _base_of(owner: type) -> type:
    return Domain if issubclass(owner, Domain) else Method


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


def _optimises_weights(self: Any) -> bool:
    """For `FrankWolfe` this follows a subclass's `averages`."""
    traits = self._declared_record(Traits)
    return traits.optimises_weights if self.averages == traits.averages else not self.averages


def _strictly_convex_parts(self: Any) -> tuple[Domain, ...]:
    """For `LpBall` these follow a subclass's `has_flat_faces`."""
    faces = self._declared_record(Faces)
    if self.has_flat_faces == faces.flat:
        return faces.strictly_convex_parts
    return () if self.has_flat_faces else (self,)


def _defines(domain: Domain, name: str, arguments: int) -> bool:
    """Whether a subclass has its own method of this name, which takes the hook's arguments."""
    if getattr(type(domain), name) is getattr(Domain, name):
        return False
    try:
        inspect.signature(getattr(domain, name)).bind(*[None] * arguments)
    except TypeError:
        return False
    return True
