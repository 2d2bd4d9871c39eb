"""Quantum functions to place in your own QNodes. `HHL.apply` is the solver's."""

from hybridqml.circuits.overlap import overlap_test, swap_test

__all__ = ["overlap_test", "swap_test"]
