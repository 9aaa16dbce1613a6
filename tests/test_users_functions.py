"""Each function gets its own answer, whatever it hides from a printed trace, at full precision."""

import copy

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcara as jc
from jaxcara import domains
from jaxcara.core.closure import Closure
from tests.support import no_compilation

TARGETS = np.float32([[0.7, 0.2, 0.1], [0.1, 0.2, 0.7]])
MATRIX = np.float32(np.arange(12).reshape(4, 3))
SIMPLEX = domains.Simplex(3)


def with_jvp(target):
    f = jax.custom_jvp(lambda x: jnp.sum((x - target) ** 2) / 2)
    f.defjvp(lambda x, dx: (f(*x), jnp.sum((x[0] - target) * dx[0])))
    return f


def with_vjp(target):
    plain = lambda x: jnp.sum((x - target) ** 2) / 2
    f = jax.custom_vjp(plain)
    f.defvjp(lambda x: (plain(x), x), lambda x, weight: (weight * (x - target),))
    return f


def with_recursive_vjp(target):
    f = jax.custom_vjp(lambda x: jnp.sum((x - target) ** 2) / 2)
    f.defvjp(lambda x: (f(x), x), lambda x, weight: (weight * (x - target),))
    return f


def with_rule_in_a_rule(target):
    """The slope has a rule too, and that alone knows about the Hessian."""
    slope = jax.custom_jvp(lambda x: x - target)
    slope.defjvp(lambda x, dx: (x[0] - target, dx[0]))
    f = jax.custom_jvp(lambda x: jnp.sum((x - target) ** 2) / 2)
    f.defjvp(lambda x, dx: (f(*x), jnp.sum(slope(*x) * dx[0])))
    return f


def with_numbers(target):
    return with_jvp(list(map(float, target)) @ np.eye(3, dtype=np.float32))


def with_symbolic_zeros(target):
    f = jax.custom_jvp(lambda x: jnp.sum((x - target) ** 2) / 2)
    f.defjvp(lambda x, dx: (f(*x), jnp.sum((x[0] - target) * dx[0])), symbolic_zeros=True)
    return f


def in_a_scan(f):
    return lambda x: jax.lax.scan(lambda total, _: (total + f(x), None), 0.0, length=1)[0]


def in_a_branch(f):
    return lambda x: jax.lax.cond(x[0] > -1, f, jnp.sum, x)


LIFTED = [with_jvp, with_vjp, with_recursive_vjp, with_rule_in_a_rule]
OBJECTIVES = {make.__name__: make for make in [*LIFTED, with_numbers, with_symbolic_zeros]} | {
    "jit": lambda target: jax.jit(with_jvp(target)),
    "scan": lambda target: in_a_scan(with_jvp(target)),
    "cond": lambda target: in_a_branch(with_vjp(target)),
    "checkpoint": lambda target: jax.checkpoint(with_jvp(target)),
}


@pytest.mark.parametrize("name", OBJECTIVES)
def test_two_rules_with_one_name_each_get_their_own_answer(name):
    for target in TARGETS:
        solution = jc.minimize(OBJECTIVES[name](jnp.asarray(target)), SIMPLEX).check()
        np.testing.assert_allclose(solution.point, target, atol=1e-5)


@pytest.mark.parametrize("make", LIFTED)
def test_the_arrays_of_a_rule_are_inputs_of_the_program(make):
    solve = lambda target: jc.minimize(make(target), SIMPLEX)
    solve(TARGETS[0])
    with no_compilation():
        np.testing.assert_allclose(solve(TARGETS[1]).point, TARGETS[1], atol=1e-5)
    np.testing.assert_allclose(jax.vmap(solve)(TARGETS).point, TARGETS, atol=1e-5)

    # The point is target − 0.1, so its Jacobian centres a vector, and the value's gradient is 0.1.
    def loss(target):
        solution = solve(target)
        return solution.point[0] + solution.value

    expected = np.eye(3)[0] - 1 / 3 + 0.1
    np.testing.assert_allclose(jax.grad(loss)(TARGETS[1] + 0.1), expected, atol=1e-5)


def test_a_rule_that_differs_from_the_true_derivative_is_the_one_used():
    def straight_through(shift):
        f = jax.custom_jvp(lambda x: 0 * jnp.sum(x))
        f.defjvp(lambda x, dx: (f(*x), jnp.sum((x[0] - shift) * dx[0])))
        return f

    for target in TARGETS:
        closure = Closure(straight_through(target), TARGETS[0])
        slope = jax.jit(lambda f: jax.grad(f)(jnp.zeros(3)))(closure)
        np.testing.assert_allclose(slope, -target)


def test_an_array_that_is_changed_in_place_is_read_again():
    target = TARGETS[0].copy()
    for objective in (with_jvp(target), in_a_scan(with_jvp(target))):
        for target[:] in TARGETS:
            np.testing.assert_allclose(jc.minimize(objective, SIMPLEX).point, target, atol=1e-5)


def test_the_rules_of_jax_itself_do_not_recompile():
    def loss(x, y):
        smooth = (
            jax.nn.softplus(x - y) + jax.nn.relu(x - y) ** 2 + jax.scipy.special.xlogy(y, 2 - x)
        )
        return in_a_scan(lambda x: jnp.sum(jax.nn.relu(x) ** 2))(x) + jnp.sum(smooth)

    jc.minimize(loss, SIMPLEX, (TARGETS[0],))
    with no_compilation():
        jc.minimize(loss, SIMPLEX, (TARGETS[1],))


def test_a_mirror_map_and_a_smooth_term_get_their_own_rules():
    def potential(curvature):
        f = jax.custom_jvp(lambda x: curvature[0] * x**2 / 2)
        f.defjvp(lambda x, dx: (f(*x), curvature[0] * x[0] * dx[0]))
        return jc.divergences.Separable(f)

    for curvature in np.float32([[1], [4]]):
        options = {"divergence": potential(curvature), "mirrored": True}
        point = jc.project(domains.Simplex(2), jnp.array([0.5, 0.0]), **options).point
        np.testing.assert_allclose(point[0], 0.5 + 0.25 / curvature[0], rtol=1e-5)
    for target in TARGETS:
        objective = jc.objectives.L1(np.eye(3)) + with_jvp(target)
        point = jc.minimize_nonsmooth(objective, SIMPLEX).point
        np.testing.assert_allclose(point, target, atol=1e-3)


def squares_with_jvp():
    f = jax.custom_jvp(lambda x: jnp.sum((MATRIX @ x) ** 2) / 2)
    f.defjvp(lambda x, dx: (f(*x), jnp.sum((MATRIX.T @ (MATRIX @ x[0])) * dx[0])))
    return f


def squares_with_vjp():
    plain = lambda x: jnp.sum(jnp.matmul(MATRIX, x) ** 2) / 2
    f = jax.custom_vjp(plain)
    f.defvjp(lambda x: (plain(x), x), lambda x, c: (c * jnp.matmul(MATRIX.T, MATRIX @ x),))
    return f


class Rows(jc.Domain):
    rows: jax.Array

    def oracle(self, direction):
        return self.rows[jnp.argmin(self.rows @ direction)]


def solved_with(f):
    return lambda y: jc.minimize(lambda x: f(x - y), SIMPLEX).point


PRODUCTS = {
    "jvp": solved_with(squares_with_jvp()),
    "vjp": solved_with(squares_with_vjp()),
    "jitted jvp": solved_with(jax.jit(squares_with_jvp())),
    "jitted vjp": solved_with(jax.jit(squares_with_vjp())),
    "regret": lambda y: jc.online.regret(SIMPLEX, y[None], y[None], lambda x, c: (c @ x) ** 2),
    "aux": lambda y: jc.minimize(lambda x: (x @ y, MATRIX @ x), SIMPLEX, has_aux=True).aux,
    "subclass": lambda y: jc.project(Rows(MATRIX), y).point,
}


@pytest.mark.parametrize("name", PRODUCTS)
def test_no_product_of_a_user_is_rounded_to_tf32(name):
    gradient = jax.grad(lambda y: jnp.sum(jax.jit(PRODUCTS[name])(y) ** 2))
    text = jax.jit(gradient).trace(TARGETS[0]).lower(lowering_platforms=("cuda",)).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)


def test_a_rule_may_call_its_own_function_inside_a_branch():
    def recursive(target):
        f = jax.custom_jvp(lambda x: jnp.sum((x - target) ** 2) / 2)
        f.defjvp(lambda x, dx: (in_a_branch(f)(*x), jnp.sum((x[0] - target) * dx[0])))
        return f

    for target in TARGETS:
        np.testing.assert_allclose(jc.minimize(recursive(target), SIMPLEX).point, target, atol=1e-5)


def test_a_pickle_that_lacks_the_arrays_of_a_rule_gets_them_back():
    """Release 0.2.0 stored only the arrays of the function itself."""
    closure = Closure(with_jvp(TARGETS[0]), TARGETS[0], is_picklable=True)
    retrace, (function, examples, shapes) = closure.program.__reduce__()
    loaded = object.__new__(Closure)
    loaded.__setstate__(
        {"arrays": closure.arrays[:1], "program": retrace(function, examples, shapes[:1])}
    )
    np.testing.assert_allclose(jax.grad(copy.deepcopy(loaded))(TARGETS[1]), TARGETS[1] - TARGETS[0])


def test_a_batch_made_inside_jit_knows_its_number_of_rows():
    rows = np.eye(3, dtype=np.float32)
    project = jax.vmap(jax.vmap(lambda y: jc.project(rows, y)))
    np.testing.assert_allclose(jax.jit(lambda y: project(y).dense_weights())(rows[None]), [rows])
