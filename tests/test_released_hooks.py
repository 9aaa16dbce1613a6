"""The hooks that release 0.2.0 documents on `Domain` and `Method` work in every way they did.

These tests use only that release's public names, so that they can be run against it too.
"""

import ast
import functools
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcara as jc
from jaxcara import domains, methods
from jaxcara.divergences import KL, Euclidean
from jaxcara.domains import Birkhoff, Box, ConvexHull, LpBall, Product, Simplex, Union

Y = np.float32([0.5, 2, -1])
POINTS = np.float32([[9, 0, 0], [8, 1, 0], [8, 0, 1], [8, 0, 0]])
EDGES = [(0, 1), (1, 2), (0, 2)]

DOMAIN_FLAGS = [
    "has_faces",
    "has_flat_faces",
    "has_turning_faces",
    "has_fixed_sum",
    "takes_entropy",
    "takes_masks",
    "is_in_standard_form",
    "projects_by_formula",
]
DOMAIN_HOOKS = [
    *DOMAIN_FLAGS,
    *["can_project", "project", "project_with_gap", "centre", "project_locally", "face_atoms"],
    *["strictly_convex_parts", "frame", "in_frame", "without_normal", "network", "strip"],
    *["can_avoid", "on_coordinates", "embedding"],
]
METHOD_FLAGS = {
    "chunk": 8,
    "patience": None,
    "keeps_atoms": True,
    "reads_atoms": True,
    "minds_room": False,
    "examines_start": True,
    "is_nonsmooth": False,
    "is_finite": False,
    "averages": False,
    "optimises_weights": True,
    "independent_atoms": False,
    "uses_gram": False,
}
METHOD_HOOKS = [
    *METHOD_FLAGS,
    *["chunk_for", "before_chunk", "for_approximation", "for_kernel", "for_minimisation"],
]


class Cube(jc.Domain):
    """The least that a domain can be."""

    point_shape = (3,)

    def oracle(self, direction):
        return jnp.where(direction < 0, 1.0, 0.0).astype(direction.dtype)


class Clipped(Cube):
    def project(self, theta, divergence):
        return jnp.clip(theta, 0, 1)


class Corners(domains.CompactDomain):
    point_shape = (3,)

    def best_atom(self, direction):
        return direction < 0

    def vertex(self, atom):
        return atom.astype(float)


class Idle(methods.Method):
    def init(self, problem, start, memory):
        point = problem.domain.combine(start.atoms, start.weights)
        return methods.State(start, problem.probe(point))

    def step(self, problem, state, running):
        return state


def square(x):
    return jnp.sum((x - 0.25) ** 2)


def trace(function, *arguments):
    return jax.eval_shape(lambda: function(*arguments))


class Reached(Exception):
    pass


def reached(*_):
    raise Reached


def subclass(base, name, value, way="attribute"):
    """A subclass that defines one hook in one of the ways that Python allows."""
    if way == "mixin":
        return type("Mixed", (type("Mixin", (), {name: value}), base), {})
    return type("Own", (base,), {name: property(lambda _: value) if way == "property" else value})


def passing_on(base, names):
    """A subclass in which every one of the hooks only calls `super()`."""
    own = type("Passing", (base,), {})
    for name in names:
        inherited = lambda self, name=name: getattr(super(own, self), name)
        call = lambda self, *arguments, get=inherited: get(self)(*arguments)
        setattr(own, name, call if callable(getattr(base, name)) else property(inherited))
    return own


# Reading and calling the hooks of any instance.

BUILT_IN = [
    (Cube, (), "projects_by_formula"),
    (Clipped, (), "has_faces projects_by_formula"),
    (ConvexHull, (POINTS,), "projects_by_formula"),
    (Box, (0, 1), "has_faces has_flat_faces projects_by_formula"),
    (LpBall, (3, 3), "has_faces projects_by_formula"),
    (domains.KSparse, (3, 2), "has_faces has_flat_faces projects_by_formula"),
    (domains.Spectraplex, (2,), "has_faces projects_by_formula"),
    (domains.Polyhedron, (POINTS, 1), "has_faces has_flat_faces has_turning_faces"),
    (domains.ShortestPaths, (EDGES, 3, 0, 2), "takes_masks projects_by_formula"),
    (Simplex, (3,), "-has_turning_faces is_in_standard_form"),
    (domains.Permutahedron, (Y,), "-has_turning_faces is_in_standard_form takes_entropy"),
    (Birkhoff, (2,), "-has_turning_faces takes_entropy"),
    (domains.Transport, ([1], [1]), "-has_turning_faces takes_entropy"),
    (domains.Paths, (EDGES, 3, 0, 2), "-has_turning_faces takes_entropy has_fixed_sum"),
    (Product, (Simplex(2), Simplex(3)), "-has_turning_faces is_in_standard_form has_fixed_sum"),
    (Union, (Simplex(3), LpBall(3)), "projects_by_formula"),
]


@pytest.mark.parametrize(("kind", "arguments", "listed"), BUILT_IN)
def test_a_domains_flags_read_the_same_directly_and_through_super(kind, arguments, listed):
    named = set(listed.removeprefix("-").split())
    expected = set(DOMAIN_FLAGS) - named if listed.startswith("-") else named
    for domain in (kind(*arguments), passing_on(kind, DOMAIN_FLAGS)(*arguments)):
        assert {name for name in DOMAIN_FLAGS if getattr(domain, name)} == expected
        assert Product(domain).has_faces == domain.has_faces if domain.point_shape else True


@pytest.mark.parametrize("wrap", [lambda kind: kind, lambda kind: passing_on(kind, DOMAIN_HOOKS)])
def test_a_domains_hooks_answer_directly_and_through_super(wrap):
    same = functools.partial(np.testing.assert_allclose, atol=1e-6)
    y, matrix = jnp.asarray(Y), jnp.float32([[0.75, 0.25], [0.25, 0.75]])
    simplex, hull, birkhoff = wrap(Simplex)(3), wrap(ConvexHull)(POINTS), wrap(Birkhoff)(2)

    assert simplex.can_project(KL())
    assert not wrap(LpBall)(3, 3).can_project(Euclidean())
    assert not wrap(domains.Spectraplex)(2).can_project(KL())
    same(simplex.project(y, Euclidean()), [0, 1, 0])
    same(simplex.project_with_gap(y, Euclidean())[1], 0)
    same(simplex.project_locally(y, y, y), [0, 1, 0])
    same(simplex.centre(y), 1 / 3)
    same(wrap(Box)(0, 1).centre(y), 0.5)
    same(simplex.without_normal(y), Y - 1 / 6)
    assert simplex.can_avoid(y < 0, y)
    assert simplex.network(y, KL()) is simplex.embedding is simplex.on_coordinates(2) is None
    assert simplex.in_frame(simplex.frame(y)) is None

    same(hull.frame(y).origin, [8, 0, 0])
    same(hull.in_frame(hull.frame(y)).points * hull.frame(y).unit, POINTS - POINTS[3])
    active = methods.ActiveSet(jnp.array([3]), jnp.ones(1))
    assert hull.face_atoms(active, jnp.float32([1, 0, 1]), 0)[1].tolist() == [0, 1, 0, 1]
    with pytest.raises(NotImplementedError):
        hull.project(y, Euclidean())

    same(birkhoff.network(matrix, KL()).slack(matrix), 0)
    same(birkhoff.strip(matrix, True)[1], 0.75)
    same(wrap(Cube)().strip(jnp.abs(y), False)[1], 0)
    assert wrap(domains.KernelHull)(POINTS).embedding.points.shape == (4, 3)
    assert len(wrap(Union)(simplex, wrap(LpBall)(3)).strictly_convex_parts) == 1
    assert LpBall(3, 1).on_coordinates(2).point_shape == (2,)


def test_hooks_take_their_arguments_by_name():
    y = jnp.asarray(Y)
    for domain in (Simplex(3), Box(0, 1), LpBall(3), Product(Simplex(3)), Clipped()):
        assert domain.can_project(divergence=Euclidean())
        trace(functools.partial(domain.project, theta=y, divergence=Euclidean()))
        trace(functools.partial(domain.project_with_gap, theta=y, divergence=Euclidean()))
        trace(functools.partial(domain.project_locally, y=y, point=y, gradient=y))
        trace(functools.partial(domain.can_avoid, masked=y < 0, like=y))
        trace(functools.partial(domain.centre, like=y))


@pytest.mark.parametrize(
    ("kind", "changed"),
    [
        (methods.Method, {}),
        (methods.AcceleratedGradient, {"keeps_atoms": False, "chunk": 2, "patience": 50}),
        (methods.SpectralGradient, {"keeps_atoms": False, "chunk": 2, "patience": 100}),
        (methods.AdaptiveAwayStep, {"chunk": 1, "patience": 200, "minds_room": True}),
        (methods.Restarted, {"optimises_weights": False, "minds_room": True}),
        (jc.svm.SMO, {"keeps_atoms": False, "chunk": 1, "patience": 16}),
        (
            methods.Corrective,
            {"chunk": 1, "is_finite": True}
            | dict.fromkeys(["uses_gram", "independent_atoms", "minds_room"], True),
        ),
        (
            methods.MirrorDescent,
            dict.fromkeys(["averages", "uses_gram", "minds_room"], True)
            | dict.fromkeys(["optimises_weights", "reads_atoms"], False),
        ),
    ],
)
def test_a_methods_flags_read_the_same_on_its_class_and_through_super(kind, changed):
    for owner in (kind, kind(), passing_on(kind, METHOD_HOOKS)()):
        assert {name: getattr(owner, name) for name in METHOD_FLAGS} == METHOD_FLAGS | changed


@pytest.mark.parametrize("wrap", [lambda kind: kind, lambda kind: passing_on(kind, METHOD_HOOKS)])
def test_a_methods_hooks_answer_directly_and_through_super(wrap):
    idle, frank_wolfe = wrap(Idle)(), wrap(methods.FrankWolfe)()
    assert idle.for_approximation() is idle.for_minimisation(Y) is idle
    assert (idle.chunk_for(None), idle.before_chunk(None, "state", True)) == (8, "state")
    with pytest.raises(TypeError, match="cannot work through a kernel"):
        idle.for_kernel()
    assert (frank_wolfe.patience, frank_wolfe.averages) == (200, False)
    scheduled = frank_wolfe.for_approximation()
    assert (scheduled.patience, scheduled.averages, scheduled.optimises_weights) == (None, 1, 0)
    assert methods.FrankWolfe.keeps_atoms
    mirror = wrap(methods.MirrorDescent)()
    assert isinstance(mirror.for_minimisation(Y), methods.PrimalMirrorDescent)
    assert mirror.for_kernel().averages
    assert wrap(methods.PrimalMirrorDescent)(step=0.1).patience is None


# Defining them.


@pytest.mark.parametrize("way", ["attribute", "property", "mixin"])
@pytest.mark.parametrize("base", [Cube, Corners, functools.partial(Simplex, 3)])
def test_a_product_reads_the_flags_of_its_factors(base, way):
    kind, arguments = getattr(base, "func", base), getattr(base, "args", ())
    for name in set(DOMAIN_FLAGS) - {"has_fixed_sum", "is_in_standard_form"}:
        for value in (False, True):
            factor = subclass(kind, name, value, way)(*arguments)
            assert getattr(Product(Product(factor)), name) == value, name


def test_a_union_reads_the_strictly_convex_parts_of_its_parts():
    part = subclass(Cube, "strictly_convex_parts", property(lambda self: (self,)))()
    assert Union(part, Simplex(3)).strictly_convex_parts == (part,)


def project(domain):
    return jc.project(domain, Y).point


def minimize(domain):
    return jc.minimize(square, domain).point


def approximate(domain):
    return jc.caratheodory(domain, np.ones(domain.point_shape, np.float32), max_atoms=9).point


def differentiate(domain):
    return jax.jvp(lambda y: jc.project(domain, y).point, (Y,), (Y,))


def spo_plus(domain):
    return jc.losses.spo_plus(domain, Y, Y)


@pytest.mark.parametrize(
    ("kind", "arguments", "name", "solve"),
    [
        (Cube, (), "project", project),
        (Corners, (), "project", project),
        (Cube, (), "project", lambda domain: project(Product(domain))),
        (Cube, (), "project", lambda domain: jc.project({"a": domain}, {"a": Y})),
        (Cube, (), "can_project", project),
        (Cube, (), "frame", approximate),
        (Corners, (), "in_frame", approximate),
        (Cube, (), "without_normal", project),
        (Cube, (), "without_normal", lambda domain: project(Product(domain))),
        (Cube, (), "network", project),
        (Cube, (), "project_locally", differentiate),
        (Clipped, (), "project_with_gap", project),
        (Clipped, (), "centre", minimize),
        (Clipped, (), "centre", lambda domain: minimize(Product(domain))),
        (Simplex, (3,), "project", project),
        (Simplex, (3,), "project", lambda domain: domain.centre(Y)),
        (Simplex, (3,), "project", lambda domain: domain.project_locally(Y, Y, Y)),
        (Simplex, (3,), "can_avoid", spo_plus),
        (Simplex, (3,), "can_avoid", lambda domain: spo_plus(Product(domain))),
        (Box, (0, 1), "project", project),
        (Box, (0, 1), "centre", project),
        (LpBall, (3, 2), "project", lambda domain: domain.project_locally(Y, Y, Y)),
        (domains.Polyhedron, (POINTS, 1), "project_with_gap", lambda d: d.project(Y, Euclidean())),
        (Birkhoff, (2,), "strip", approximate),
        (ConvexHull, (POINTS,), "project", project),
        (ConvexHull, (POINTS,), "face_atoms", differentiate),
    ],
)
def test_solvers_call_a_domains_own_hook(kind, arguments, name, solve):
    with pytest.raises(Reached):
        trace(solve, subclass(kind, name, reached, "mixin")(*arguments))


@pytest.mark.parametrize(
    ("name", "solve"),
    [
        ("embedding", project),
        ("is_in_standard_form", approximate),
        ("takes_masks", spo_plus),
        ("has_fixed_sum", lambda domain: jc.losses.fenchel_young(domain, Y, Y)),
        ("projects_by_formula", project),
    ],
)
def test_solvers_read_a_domains_own_property(name, solve):
    with pytest.raises(Reached):
        trace(solve, subclass(Clipped, name, property(reached))())


@pytest.mark.parametrize("base", [Idle, methods.AwayStep])
@pytest.mark.parametrize(
    ("name", "domain"),
    [
        ("for_approximation", Cube()),
        ("for_kernel", domains.KernelHull(POINTS[:3])),
        ("for_minimisation", None),
        ("chunk_for", Cube()),
        ("before_chunk", Cube()),
    ],
)
def test_solvers_call_a_methods_own_hook(base, name, domain):
    method = subclass(base, name, reached)()
    solve = functools.partial(jc.caratheodory, domain, Y, max_atoms=3, tol=0.1, method=method)
    with pytest.raises(Reached):
        trace(solve if domain else lambda: jc.minimize(square, Cube(), method=method))


@pytest.mark.parametrize("way", ["attribute", "property", "mixin"])
def test_solvers_read_a_methods_own_flags(way):
    plain = subclass(methods.AwayStep, "keeps_atoms", False, way)()
    with pytest.raises(TypeError, match="`method`"):
        jc.caratheodory(Cube(), Y, max_atoms=3, method=plain)
    assert subclass(Idle, "chunk", 3, way)().chunk_for(None) == 3


def test_a_methods_flag_may_be_a_field():
    class Patient(Idle):
        patience: int = jc.static(default=1)

    solution = jc.minimize(square, Cube(), method=Patient(patience=20), max_steps=99, tol=1e-9)
    assert solution.status == jc.Status.STALLED
    assert 20 < solution.steps < 50


def test_one_hook_may_read_another():
    class Linked(Simplex):
        takes_entropy = property(lambda self: self.can_project(KL()) and self.has_faces)

        def can_project(self, divergence):
            return self.has_flat_faces and super().can_project(divergence)

    assert Product(Linked(3)).takes_entropy


def test_a_hook_that_followed_another_still_does():
    averaging = subclass(methods.FrankWolfe, "averages", True)()
    assert not averaging.optimises_weights
    assert not methods.Traits.of(averaging).optimises_weights
    flat = subclass(LpBall, "has_flat_faces", True)(3, 3)
    assert Union(flat, Simplex(3)).strictly_convex_parts == ()


def test_an_earlier_base_hides_only_the_hooks_that_it_defined():
    class Mine(jc.Domain):
        project, without_normal = reached, reached

    class Both(Simplex, Mine):
        pass

    np.testing.assert_allclose(project(Both(3)), project(Simplex(3)))
    np.testing.assert_allclose(Both(3).project(Y, Euclidean()), project(Simplex(3)))
    with pytest.raises(Reached):
        jc.project(Both(3), Y, method=methods.AwayStep())


def test_a_subclass_may_switch_a_projection_off():
    domain = subclass(Simplex, "can_project", lambda self, divergence: False)(3)
    assert not Product(domain).has_faces
    with pytest.raises(TypeError, match="needs an exact"):
        jc.minimize(square, domain, method=methods.AcceleratedGradient())


def test_a_subclass_may_have_fields_of_any_other_name():
    class Busy(Clipped):
        faces: float
        projection: float
        scaling: float
        structure: float
        size: float

    class Timed(Idle):
        schedule: float
        traits: float
        stepping: float
        size: float

    domain = Busy(1.0, 2.0, 3.0, 4.0, 5.0)
    np.testing.assert_allclose(project(domain), [0.5, 1, 0])
    trace(lambda: jc.minimize(square, domain, method=Timed(1.0, 2.0, 3.0, 4.0), tol=0.1))


def test_a_method_that_projects_solves_on_a_subclass_that_projects():
    class Doubled(Simplex):
        def vertex(self, atom):
            return 2 * super().vertex(atom)

        def project(self, theta, divergence):
            return 2 * super().project(theta / 2, divergence)

    class Projected(methods.Method):
        keeps_atoms = False

        def init(self, problem, start, memory):
            return methods.State(None, problem.probe(start))

        def step(self, problem, state, running):
            point, _, gradient, *_ = state.probe
            moved = problem.domain.project(point - gradient / 4, Euclidean())
            return self.init(problem, jnp.where(running, moved, point), None)

    objective = lambda x: jnp.sum((x - Y) ** 2)
    solution = jc.minimize(objective, Doubled(3), method=Projected(), tol=1e-5).check()
    np.testing.assert_allclose(solution.point, [0.25, 1.75, 0], atol=1e-4)


def test_only_the_adapter_uses_the_old_names():
    """Records share some names with the old hooks, so those count only on a domain or a method."""
    from jaxcara.compat import hooks

    fields = {field for table in hooks.FIELDS.values() for field in table.values()}
    old = {*DOMAIN_HOOKS, *METHOD_HOOKS}
    assert old == {"has_faces", *(name for table in hooks.FIELDS.values() for name in table)}
    classes = [jc.Domain, methods.Method]
    for kind in classes:
        classes += kind.__subclasses__()
    kinds = {kind.__name__ for kind in classes if kind.__module__.startswith("jaxcara.")}
    owners, uses = {"domain", "view", "hull", "space", "factor", "method"}, []
    for path in Path(jc.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Attribute) and node.attr in old and "compat" not in path.parts:
                on_owner = ast.unparse(node.value).split(".")[-1] in owners
                if on_owner or node.attr not in fields:
                    uses.append(f"{path.name}:{node.lineno} reads {node.attr}")
            if isinstance(node, ast.ClassDef) and node.name in kinds:
                lines = (ast.unparse(line) for line in node.body)
                defined = (re.match(r"(?:@.*\n)*(?:def )?(\w+)(?:\(| = )", x) for x in lines)
                uses += [f"{node.name} defines {x[1]}" for x in defined if x and x[1] in old]
    assert not uses, "\n".join(uses)
