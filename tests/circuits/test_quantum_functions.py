import numpy as np
import pennylane as qml
import pytest
from problems import IRIS_A, IRIS_B
from qiskit import qasm2
from qiskit_aer import AerSimulator

import hybridqml as hq
from hybridqml import circuits

A, B = np.array([[1.0, 2], [3, -1]]), np.array([0.0, 7])


def stock_aer(wires):
    return qml.device("qiskit.aer", wires=wires, method="statevector")


@pytest.mark.parametrize(("part", "take"), [("real", np.real), ("imaginary", np.imag)])
def test_overlap_test_in_a_users_qnode(part, take):
    a, b = np.array([1, -2j, 3]), np.array([-2, 1, 1j])

    @qml.qnode(stock_aer(["c", "p", "q"]))
    def circuit():
        circuits.overlap_test(a, b, "c", ["p", "q"], part=part)
        return qml.expval(qml.Z("c"))

    assert circuit() == pytest.approx(take(np.vdot(a, b)) / np.sqrt(14 * 6))


@pytest.mark.parametrize("reduced", [False, True])
def test_hhl_and_swap_test_in_a_users_qnode(reduced):
    solver = hq.HHL(A)
    clock = [f"t{index}" for index in range(solver.clock_qubits)]
    system, other = ["s0", "s1"], ["o0", "o1"]

    @qml.qnode(stock_aer(["flag", *clock, *system, *other, "c"]))
    def circuit():
        solver.load(B, system)
        solver.apply("flag", clock, system)
        circuits.swap_test("c", system, other, reduced=reduced)
        return qml.probs(wires=["flag", *clock, "c"])

    same, different = circuit().reshape(2, -1, 2)[1, 0]
    assert (same - different) / (same + different) == pytest.approx(4 / 5, abs=1e-3)


def test_wires_are_checked():
    with pytest.raises(hq.InputError, match="used twice"):
        circuits.swap_test(0, [0], [1])
    with pytest.raises(hq.InputError, match=r"clock needs \d+ wires"):
        hq.HHL(A).apply(0, [1], [2, 3])


def test_the_circuit_draws_as_named_stages():
    figure, axes = qml.draw_mpl(hq.HHL(IRIS_A).circuit(IRIS_B))()
    labels = {" ".join(text.get_text().split()) for text in axes.texts}
    assert {"Load b", "Phase estimation", "Rotation by 1/λ", "Undo phase estimation"} <= labels
    assert figure.get_figwidth() < 15


def test_the_circuit_holds_the_solution_in_its_accepted_branch():
    solver = hq.HHL(A)
    accepted = solver.circuit(B)().reshape(2, 2**solver.clock_qubits, -1)[1, 0]
    assert accepted / accepted.sum() == pytest.approx([0.8, 0.2, 0, 0], abs=1e-3)
    assert accepted.sum() == pytest.approx(float(solver.solve(B).success_probability))


@pytest.mark.parametrize("matrix", [A, np.array([[2, 1j], [-1j, 3]])], ids=["dilated", "complex"])
def test_qiskit_runs_the_export_to_the_same_distribution(matrix):
    solver = hq.HHL(matrix)
    loaded = qasm2.loads(solver.qasm(B)).remove_final_measurements(inplace=False)
    loaded.save_probabilities(loaded.qubits[::-1])
    exported = AerSimulator().run(loaded).result().data()["probabilities"]
    assert exported == pytest.approx(solver.circuit(B)(), abs=1e-8)


def test_gates_and_depth_grow_with_the_clock():
    small, large = (hq.solve(A, B, clock_qubits=qubits).resources for qubits in (5, 7))
    assert 0 < small.depth < small.gates < large.gates
    assert large.qubits == small.qubits + 2
