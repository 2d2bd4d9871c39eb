import numpy as np
import pennylane as qml
import pytest
import scipy.sparse
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import hybridqml as hq

A, B = [[2, 0.5], [0.5, 1.5]], [1, 2]


@pytest.mark.parametrize(
    ("solve", "method"),
    [
        (lambda: hq.solve(A, B), "hhl"),
        (lambda: hq.solve(A, B, method="qsvt"), "qsvt"),
        (lambda: hq.solve(3 * qml.I(0) + qml.X(0), B), "qsvt"),
        (lambda: hq.solve(scipy.sparse.eye(1024), np.ones(1024)), "qsvt"),
        (lambda: hq.HHL(A).solve(np.eye(2)), "hhl"),
        (lambda: hq.QSVT(A).solve([0, 0]), "qsvt"),
        (lambda: hq.lstsq([[1, 0], [1, 1], [1, 2]], [1, 2, 6]), "hhl"),
    ],
    ids=["matrix", "asked", "operator", "too large", "columns", "zero b", "lstsq"],
)
def test_a_solution_names_its_method(solve, method):
    assert solve().method == method


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hybridqml.AccuracyWarning")
def test_on_a_noisy_device_it_names_the_method_that_was_chosen():
    backend = hq.Backend(FakeManilaV2(), shots=2000, seed=0, mitigate=False)
    for chosen in (hq.solve(A, B, backend=backend), hq.lstsq(A, B, backend=backend)):
        assert (chosen.method, chosen.resources.clock_qubits) == ("qsvt", 0)
    forced = hq.solve(A, B, clock_qubits=2, backend=backend)
    assert (forced.method, forced.resources.clock_qubits) == ("hhl", 2)
