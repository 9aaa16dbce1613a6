"""Projections onto a network's flows, through the dual: the default on `Birkhoff` and its kin."""

from jaxcara.formulations.flows.solution import FlowSolution

__all__ = ["FlowSolution"]  # Stored solutions name their class by this module.
