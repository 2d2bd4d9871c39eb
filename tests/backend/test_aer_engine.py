"""How the Aer engine binds angles and fills its jobs."""

import numpy as np
import pennylane as qml
import pytest
import torch
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector, library
from qiskit.quantum_info import Statevector
from random_circuits import INPUTS, WEIGHTS, classifier, gradient_of, model_on

import hybridqml as hq
from hybridqml.backend.engines import aer
from hybridqml.backend.qiskit.binding import BINDABLE, Binding
from hybridqml.backend.qiskit.simulator import RowSimulator

BATCH = np.random.default_rng(0).normal(size=(5, 3))


@pytest.fixture
def jobs(monkeypatch):
    """The number of rows in each of Aer's jobs."""
    sizes, run = [], aer.AerRun.__call__
    monkeypatch.setattr(aer.AerRun, "__call__", lambda job, t: sizes.append(len(t)) or run(job, t))
    return sizes


@pytest.mark.parametrize("name", [*sorted(BINDABLE), "crx", "cry", "crz", "cp", "cu1", "cu3"])
def test_aer_binds_each_row_and_its_phase(name):
    gate = library.get_standard_gate_name_mapping()[name]
    symbols, circuit = ParameterVector("x", 3), QuantumCircuit(2)
    circuit.u(1, 2, 3, [0, 1])
    circuit.append(gate.base_class(*symbols[: len(gate.params)]), range(gate.num_qubits))
    circuit.global_phase = symbols[0] - 2 * symbols[1] + symbols[2]
    binding = Binding(circuit, symbols)
    binding.circuit.save_statevector()
    angles, phases = binding.bind(BATCH)
    binds = dict(zip(binding.parameters, angles.T.tolist(), strict=True))
    simulator = RowSimulator(method="statevector", runtime_parameter_bind_enable=True)
    for row, phase, data in zip(
        BATCH, phases, simulator.saved(binding.circuit, binds), strict=True
    ):
        expected = Statevector(circuit.assign_parameters(row)).data
        assert data["statevector"] * np.exp(1j * phase) == pytest.approx(expected)


def test_a_step_is_two_jobs_of_one_translation(jobs, monkeypatch):
    compiled, original = [], aer.IdealAer._reading
    monkeypatch.setattr(aer.IdealAer, "_reading", lambda *a: compiled.append(a) or original(*a))
    model = model_on(hq.AerDevice(3))
    gradient_of(model, rows=32), gradient_of(model, rows=5)
    assert (jobs, len(compiled)) == ([32, 576, 5, 90], 1)


def test_pennylanes_own_shifted_tapes_share_a_job(jobs):
    qnode = qml.QNode(classifier, hq.AerDevice(3), max_diff=2)
    sum(qnode(INPUTS[0], torch.tensor(WEIGHTS, requires_grad=True))).backward()
    assert jobs == [1, 12]


def test_a_large_batch_runs_in_pieces_with_the_same_result(jobs, monkeypatch):
    expected = gradient_of(model_on(qml.device("default.qubit"), None), rows=20)
    monkeypatch.setattr(aer, "_BYTES_PER_JOB", 100_000)
    torch.testing.assert_close(gradient_of(model_on(hq.AerDevice(), None), rows=20), expected)
    assert (max(jobs), sum(jobs)) == (7, 20 * 19)


def test_a_jacobian_runs_each_shifted_circuit_once(jobs):
    qnode = qml.QNode(classifier, hq.AerDevice(3, seed=0), shots=100)
    inputs, weights = (torch.tensor(each) for each in (INPUTS, WEIGHTS))
    torch.autograd.functional.jacobian(lambda w: torch.stack(qnode(inputs, w)), weights)
    assert jobs == [2, 12, 12]


@pytest.mark.parametrize(
    "keywords",
    [
        {"backend": "aer_simulator_statevector", "seed_simulator": 3},
        {"method": "density_matrix", "optimization_level": 0, "seed_simulator": 3},
        {"backend": "qasm_simulator", "seed_transpiler": 1, "seed": 3},
    ],
)
def test_the_stock_devices_keywords_work(keywords):
    found = gradient_of(model_on(qml.device("hybridqml.aer", wires=3, **keywords)))
    assert found.tolist() == gradient_of(model_on(hq.AerDevice(3, seed=3))).tolist()


@pytest.mark.parametrize(
    ("keywords", "advice"),
    [
        ({"coupling_map": [[0, 1]]}, "coupling_map=.*backend="),
        ({"method": "stabilizer"}, "stabilizer.*Leave it out"),
        ({"fusion_enable": True}, "fusion_enable=.*qiskit.aer"),
        ({"seed": 1, "seed_simulator": 2}, "only one"),
    ],
)
def test_any_other_keyword_is_refused_by_name(keywords, advice):
    with pytest.raises(hq.InputError, match=advice):
        hq.AerDevice(2, **keywords)
