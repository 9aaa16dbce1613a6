"""The traffic equilibrium of a road network from files in the TNTP format.

Usage: python examples/roads.py SiouxFalls_net.tntp SiouxFalls_trips.tntp
"""

import re
import sys
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxcara as jc


class Network(NamedTuple):
    """A link's time at a flow x is fixed + free_time·(1 + (scale·x)^power)."""

    edges: np.ndarray
    demands: np.ndarray
    through: np.ndarray
    fixed: np.ndarray
    free_time: np.ndarray
    scale: np.ndarray
    power: np.ndarray

    def flows(self):
        return jc.domains.Flows(self.edges, len(self.through), self.demands, through=self.through)

    def times(self, x):
        return self.fixed + self.free_time * (1 + (self.scale * x) ** self.power)

    def beckmann(self, x, tolls=0.0):
        """The sum of the integrals of the links' costs. Its minimiser is the equilibrium."""
        delay = (self.scale * x) ** self.power / (self.power + 1)
        return jnp.sum(x * (self.fixed + tolls + self.free_time * (1 + delay)))


def read_tntp(links_file, trips_file, toll_weight=0.0, length_weight=0.0):
    """The weights turn a link's toll and length into time. The files do not hold them."""
    text = Path(links_file).read_text()
    number = lambda tag: int(re.search(rf"<{tag}>\s*(\d+)", text)[1])
    rows = [line.split()[:9] for line in text.splitlines() if line.strip()[:1].isdigit()]
    tails, heads, capacity, length, free_time, b, power, _, toll = np.array(rows, float).T

    demands = np.zeros((number("NUMBER OF ZONES"),) * 2)
    for origin, entries in re.findall(r"Origin\s+(\d+)([^O]*)", Path(trips_file).read_text()):
        zones, trips = (
            np.array(re.findall(r"(\d+)\s*:\s*([^;\s]+)", entries), float).reshape(-1, 2).T
        )
        demands[int(origin) - 1, zones.astype(int) - 1] = trips

    # The files give b·(x/capacity)^power. Some b are too small for float32, so b joins the scale.
    power = np.maximum(power, 1)
    return Network(
        edges=np.c_[tails, heads].astype(np.int32) - 1,
        demands=demands,
        through=np.arange(1, 1 + number("NUMBER OF NODES")) >= number("FIRST THRU NODE"),
        fixed=toll_weight * toll + length_weight * length,
        free_time=free_time,
        scale=b ** (1 / power) / capacity,
        power=power,
    )


if __name__ == "__main__":
    network = read_tntp(*sys.argv[1:3])
    solution = jc.minimize(network.beckmann, network.flows()).check()
    total_time = solution.point @ network.times(solution.point)
    print(f"Total time {total_time:.6g}, relative gap {solution.gap / total_time:.1e}")
