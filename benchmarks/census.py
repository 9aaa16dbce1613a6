"""Counts the kernel launches and host waits of a function on a GPU that is not there.

XLA's CUDA plugin compiles for a described device, which gives the kernels of every loop body and
branch. A run of the same code on the CPU gives how often each is entered.
"""

import collections
import contextlib
import traceback
from dataclasses import astuple, dataclass
from unittest import mock

import jax
from jax import lax
from jax.experimental import topologies

from benchmarks import hlo, roofline


@dataclass(frozen=True)
class Bill:
    launches: float = 0
    waits: float = 0
    seconds: float = 0
    kernels: int = 0  # in the program's text, however often they run

    def __add__(self, other):
        return Bill(*map(sum, zip(astuple(self), astuple(other), strict=True)))

    def times(self, count):
        return Bill(count * self.launches, count * self.waits, count * self.seconds, self.kernels)


_WAIT = Bill(waits=1, seconds=roofline.WAIT)


def bill_of(function, *arguments):
    """The modelled cost of a call, its bytes of scratch memory, and its result on the CPU."""
    visits, origins = collections.Counter(), {}
    with _numbered(lambda key: jax.debug.callback(lambda: visits.update([key])), {}):
        result = jax.block_until_ready(jax.jit(function)(*arguments))
        jax.effects_barrier()

    gpus = topologies.get_topology_desc("", "cuda", target_config=roofline.TARGET, topology="1x1x1")
    place = jax.sharding.SingleDeviceSharding(gpus.devices[0])
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=place), arguments
    )
    with _numbered(lambda key: None, origins):
        program = jax.jit(function).lower(*shapes).compile()

    bodies = collections.defaultdict(list)
    bill = _one_pass(hlo.parse(program.as_text()), bodies)
    # XLA merges the code of equal loops, and then gives all of them the name of one.
    merged = {(origins[key[0]], key[1]): key for key, copies in bodies.items() if len(copies) > 1}
    for name, index in set(visits) - set(bodies):
        if key := merged.get((origins[name], index)):
            visits[key] += visits[name, index]
    for key, copies in bodies.items():
        bill += sum(copies, Bill()).times(visits[key] / len(copies))
    return bill, program.memory_analysis().temp_size_in_bytes, result


@contextlib.contextmanager
def _numbered(on_entry, origins):
    """Names loops and branches in the order they are traced, and traces `on_entry` into each.

    `origins` gets the lines of code that lead to each name.
    """
    while_loop, cond = lax.while_loop, lax.cond

    def new_name():
        name = f"control{len(origins)}"
        origins[name] = tuple(frame[:2] for frame in traceback.extract_stack(limit=4))
        return name

    def entered(body, key):
        return lambda *operands: (on_entry(key), body(*operands))[1]

    def numbered_loop(test, body, start):
        with jax.named_scope(name := new_name()):
            return while_loop(test, entered(body, (name, 0)), start)

    def numbered_branch(flag, yes, no, *operands):
        with jax.named_scope(name := new_name()):
            return cond(flag, entered(yes, (name, 1)), entered(no, (name, 0)), *operands)

    jax.clear_caches()
    with mock.patch.multiple(lax, while_loop=numbered_loop, cond=numbered_branch):
        yield
    jax.clear_caches()


def _one_pass(computation, bodies):
    """The cost of a computation, but for the bodies that data decides on. Those go in `bodies`."""
    bill, inner = Bill(), lambda x, attribute: [_one_pass(c, bodies) for c in x.called(attribute)]
    for x in computation:
        if x.opcode == "call":
            bill += inner(x, "to_apply")[0]
        elif trips := x.opcode == "while" and x.find(r"known_trip_count\D+(\d+)"):
            bill += inner(x, "body")[0].times(int(trips))
        elif x.opcode == "while":
            test = inner(x, "condition")[0] + _WAIT
            bodies[_name(x), 0].append(inner(x, "body")[0] + test)
            bill += Bill(test.launches, test.waits, test.seconds)
        elif x.opcode == "conditional":
            kinds = ("false_computation", "true_computation", "branch_computations")
            for index, branch in enumerate(b for kind in kinds for b in inner(x, kind)):
                bodies[_name(x), index].append(branch)
            bill += _WAIT
        elif x.opcode not in roofline.NO_KERNEL:
            launches, seconds = roofline.launches_and_seconds(x)
            bill += Bill(launches, 0, seconds, 1)
    return bill


def _name(x):
    if name := x.find(r'(control\d+)\)*/(?:while|cond)"'):
        return name
    raise ValueError(f"This is not from `lax.while_loop` or `lax.cond`: {x.attributes}")
