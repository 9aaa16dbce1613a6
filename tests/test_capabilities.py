"""Records: how they are declared, found and completed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcara as jc
from jaxcara.divergences import KL, Euclidean
from jaxcara.domains import Bipartite, Faces, Product, Projection, Simplex, Structure
from jaxcara.methods import Stepping, Traits
from tests.test_released_hooks import Cube, Idle, Y


class Declared(Cube):
    def capabilities(self):
        clip = lambda theta, divergence: jnp.clip(theta, 0, 1)
        return (Projection(clip), Faces(flat=True), *super().capabilities())


def test_a_record_has_its_defaults_filled_in():
    assert Projection.of(Cube(), Euclidean()) is Projection.of(Declared(), KL()) is None
    assert Faces.of(Cube()).project_locally is None
    assert Faces.of(Product(Declared(), Cube())).project_locally is None
    point, gap = Projection.of(Declared(), Euclidean()).with_gap(Y, Euclidean())
    assert (point.tolist(), gap) == ([0.5, 1, 0], 0)
    np.testing.assert_array_equal(Faces.of(Product(Declared())).project_locally(Y, Y, Y), point)
    np.testing.assert_array_equal(jc.project(Declared(), Y).check().point, point)


def test_the_first_record_wins_and_the_old_names_answer_from_it():
    class Turning(Declared):
        def capabilities(self):
            return (Faces(turning=True), *super().capabilities())

    class Slow(Idle):
        def capabilities(self):
            return (Stepping(chunk=3), Traits(manages_capacity=True))

    assert (Faces.of(Turning()).flat, Faces.of(Turning()).turning) == (False, True)
    assert Turning().has_turning_faces
    assert Turning().can_project(Euclidean())
    assert Stepping.of(Slow()).chunk_for(None) == Slow.chunk == 3
    assert Slow().minds_room


def test_a_subclass_of_product_may_change_one_field():
    class Curved(Product):
        def capabilities(self):
            inherited = super().capabilities()
            return (Faces.among(inherited).replace(flat=False), *inherited)

    assert not Faces.of(Curved(Declared())).flat
    assert Faces.of(Curved(Declared())).project_locally
    assert Projection.of(Curved(Declared()), Euclidean())


def test_only_the_simplex_itself_is_barycentric():
    class Doubled(Simplex):
        def vertex(self, atom):
            return 2 * super().vertex(atom)

    others = [Doubled(3), Product(Simplex(3)), jc.domains.CappedSimplex(3, 0.5)]
    assert Faces.of(Simplex(3)).barycentric
    assert not any(Faces.of(domain).barycentric for domain in others)


def test_a_users_domain_can_be_a_network():
    class Matchings(jc.Domain):
        def oracle(self, direction):
            return jc.domains.Birkhoff(2).oracle(direction)

        def capabilities(self):
            network = Bipartite(jnp.ones(4), jnp.ones(4), None, (2, 2))
            return (Structure(network=lambda like, divergence: network),)

    point = jc.project(Matchings(), jnp.float32([[3, 1], [1, 3]]), divergence=KL()).check().point
    np.testing.assert_allclose(point, [[0.75, 0.25], [0.25, 0.75]], atol=1e-5)


def test_a_record_outside_a_tuple_is_refused():
    class Bare(Cube):
        def capabilities(self):
            return Faces(flat=True)

    with pytest.raises(TypeError, match="must return a tuple"):
        jc.project(Bare(), Y)


def test_a_domain_may_use_the_name_of_an_old_hook_for_something_else():
    class Ball(jc.Domain):
        centre: jax.Array
        radius: float

        def oracle(self, direction):
            return self.centre - self.radius * direction / jnp.linalg.norm(direction)

        def project(self, y):
            distance = jnp.linalg.norm(y - self.centre)
            return self.centre + (y - self.centre) / jnp.maximum(distance / self.radius, 1)

        def capabilities(self):
            return (jc.domains.Projection(lambda theta, divergence: self.project(theta)),)

    squares = lambda x: jnp.sum((x - jnp.array([1.0, 5.0])) ** 2)
    solution = jc.minimize(squares, Ball(jnp.ones(2), 2.0), init=jnp.ones(2)).check()
    np.testing.assert_allclose(solution.point, [1, 3], atol=1e-4)
