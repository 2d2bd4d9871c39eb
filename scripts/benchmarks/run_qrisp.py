"""Time Qrisp on the system in the first argument. This runs in Qrisp's own environment."""

import json
import sys
import time
from importlib.metadata import version

import numpy as np
import qrisp
from qrisp.block_encodings import BlockEncoding

A, B = (np.array(part, dtype=float) for part in json.loads(sys.argv[1]))


def load() -> qrisp.QuantumVariable:
    """Return a register that holds b."""
    register = qrisp.QuantumVariable(2)
    qrisp.prepare(register, B)
    return register


def solve() -> dict[int, float]:
    """Return the solution's distribution, at the precision that Qrisp's documentation uses."""
    inverse = BlockEncoding.from_array(A).inv(eps=0.01, kappa=2)
    return qrisp.terminal_sampling(lambda: inverse.apply_rus(load)())()


solve()
start = time.perf_counter()
found = solve()
seconds = time.perf_counter() - start
probabilities = [float(found.get(index, 0)) for index in range(len(B))]
print(json.dumps({"version": version("qrisp"), "seconds": seconds, "probabilities": probabilities}))
