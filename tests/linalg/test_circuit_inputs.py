"""A Qiskit circuit stands for the state that it prepares."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import StatePreparation

import hybridqml as hq

A = np.array([[3, 1, 0, 0], [1, -2, 0, 1], [0, 0, 2, 1], [0, 1, 1, 4.0]])
STATE = np.array([1, -2, 4, 2]) / 5


def circuit(*steps):
    built = QuantumCircuit(2, 1)
    for name, *arguments in steps:
        getattr(built, name)(*arguments)
    return built


@pytest.mark.parametrize(
    ("b", "state"),
    [
        (circuit(("x", 0)), np.array([0, 1, 0, 0])),
        (circuit(("h", 0), ("barrier",), ("cx", 0, 1), ("s", 1)), np.array([1, 0, 0, 1j]) / 2**0.5),
        (circuit(("initialize", STATE)), STATE),
        (StatePreparation(STATE), STATE),
    ],
    ids=["Qiskit's order", "complex", "initialize", "a gate"],
)
def test_b_as_a_circuit(b, state):
    x = hq.solve(A, b).x.numpy()
    assert x == pytest.approx(np.linalg.solve(A, state), abs=1e-3)
    assert np.iscomplexobj(x) == np.iscomplexobj(state)


def test_other_vectors_as_circuits():
    b, v = circuit(("initialize", STATE)), circuit(("x", 1))
    x = np.linalg.solve(A, STATE)
    assert hq.HHL(A).overlap(b, v).item() == pytest.approx(x[2], abs=1e-3)
    assert hq.lstsq(A, b).x.numpy() == pytest.approx(x, abs=1e-3)
    assert hq.swap_test([b, v], v).tolist() == pytest.approx([0.64, 1])


@pytest.mark.parametrize(
    ("b", "message"),
    [
        (circuit(("h", 0), ("measure", 0, 0)), "remove_final_measurements"),
        (circuit(("h", 0), ("cx", 0, 1), ("initialize", [0, 1], 1)), "reset"),
        (circuit(("ry", Parameter("t"), 0)), "assign_parameters"),
        (QuantumCircuit(60), "4 rows but b has"),
        (print, "Pass its numbers"),
    ],
)
def test_what_prepares_no_state_is_refused(b, message):
    with pytest.raises(hq.InputError, match=message):
        hq.solve(A, b)
