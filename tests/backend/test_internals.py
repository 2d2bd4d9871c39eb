"""What is taken from Aer, Qiskit and the plugin past their public API, and Aer's own faults."""

import ast
import gc
from pathlib import Path

import numpy as np
import pennylane as qml
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector
from qiskit_aer import AerSimulator
from qiskit_aer.jobs import aerjob
from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error

import hybridqml as hq
from hybridqml.backend import Circuit, Sampler, internals
from hybridqml.backend.aer import DirectAerDevice


def test_no_other_module_reads_a_private_attribute_that_is_not_ours():
    read, ours = {}, {"_replace"}  # a named tuple's, and public
    for path in Path(hq.__file__).parent.joinpath("backend").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if path.name == "internals.py":
                continue
            if isinstance(node, ast.FunctionDef):
                ours.add(node.name)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                ours.add(node.id)
            elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
                ours.add(node.attr)
            elif isinstance(node, ast.Attribute):
                read[node.attr] = path.name
            elif isinstance(node, ast.Call) and getattr(node.func, "id", "").endswith("attr"):
                read[str(getattr(node.args[1], "value", ""))] = path.name
    private = {name for name in read if name.startswith("_") and not name.startswith("__")}
    assert private
    assert {name: read[name] for name in private - ours} == {}


def test_the_plugins_circuit_job_and_kind():
    device = internals.PluginDevice(2, method="statevector")
    qml.QNode(lambda: (qml.X(1), qml.probs())[1], device)()
    assert device.draft.count_ops()["x"] == 1
    assert device.last_result().get_statevector().probabilities().tolist() == [0, 0, 1, 0]
    assert internals.holds_state(qml.device("qiskit.aer", wires=1, method="statevector")) is True
    assert internals.holds_state(qml.device("qiskit.aer", wires=1)) is False
    assert internals.holds_state(qml.device("default.qubit")) is None


def test_aer_reads_an_unchecked_diagonal():
    circuit, entries = QuantumCircuit(2), np.exp(1j * np.arange(4))
    circuit.h([0, 1])
    circuit.append(internals.Diagonal(entries), [0, 1])
    circuit.save_statevector()
    assert AerSimulator().run(circuit).result().get_statevector().data == pytest.approx(entries / 2)


@pytest.mark.slow
def test_no_device_outlives_its_circuit():
    def alive():
        gc.collect()
        return sum(type(each) is DirectAerDevice for each in gc.get_objects())

    before = alive()
    hq.swap_test([1, 0], [1, 1])
    assert alive() <= before


def test_a_repeated_part_runs_as_its_gates_do():
    part, circuit = QuantumCircuit(2), QuantumCircuit(2, global_phase=0.3)
    part.ry(0.4, 0)
    part.cx(0, 1)
    repeated = internals.Repeated(part)
    for _ in range(2):
        internals.append_unchecked(circuit, repeated, [0])
    circuit.save_statevector()
    found = internals.Assembler().output_of(circuit)["results"][0]["data"]["statevector"]
    assert found == pytest.approx(np.exp(0.3j) * Statevector(part.compose(part)).data)


def test_aers_plain_results():
    circuit = QuantumCircuit(1)
    circuit.save_probabilities(label="p")
    output = internals.PlainResults().run(circuit).result()
    assert output["success"] is True
    assert output["results"][0]["data"]["p"] == pytest.approx([1, 0])


def test_autograds_nested_traces():
    def square(x):
        seen.append(internals.is_traced_twice(x))
        return x * x

    seen, x = [], qml.numpy.array(1.0)
    qml.grad(square)(x), qml.grad(qml.grad(square))(x)
    assert seen == [False, True]


def test_a_samples_dtype():
    assert internals.dtype_of(qml.sample(dtype=np.int8)) is np.int8


def test_a_noise_models_tables():
    model, everywhere, local = NoiseModel(), depolarizing_error(0.1, 1), depolarizing_error(0.2, 1)
    flip, worse = ReadoutError([[0.9, 0.1], [0, 1]]), ReadoutError([[0.5, 0.5], [0, 1]])
    model.add_all_qubit_quantum_error(everywhere, "x")
    model.add_quantum_error(local, "x", [1], warnings=False)
    model.add_all_qubit_readout_error(flip)
    model.add_readout_error(worse, [1], warnings=False)
    assert internals.gate_errors(model, "x") == ({(1,): local}, everywhere)
    assert internals.readout_errors(model) == ({(1,): worse}, flip)
    assert len(internals.restricted(model, {0}).to_dict()["errors"]) == 2
    assert len(model.to_dict()["errors"]) == 4


def test_aer_takes_its_thread_from_where_a_fork_replaces_it(monkeypatch):
    monkeypatch.setattr(aerjob, "DEFAULT_EXECUTOR", aerjob.DEFAULT_EXECUTOR)
    internals.replace_thread()
    hq.swap_test([1, 0], [0, 1])
    assert not internals.has_lost_its_thread()
    aerjob.DEFAULT_EXECUTOR.shutdown()
    assert internals.has_lost_its_thread()


@pytest.mark.parametrize("first", [1j, -1j])
def test_a_diagonal_that_starts_with_i(first):
    def gates():
        qml.H(0), qml.QubitUnitary(np.diag([first, 1]), 0), qml.SX(0)

    circuit = Circuit(gates, 1, [0])
    expected = qml.QNode(circuit, qml.device("default.qubit"))()
    assert Sampler(None).exact(circuit) == pytest.approx(expected)


def own_aer(wires):
    return qml.device("qiskit.aer", wires=wires, method="statevector", optimization_level=0)


@pytest.mark.parametrize("device", ["qiskit.aer", own_aer])
def test_fusion_does_not_make_that_diagonal(device):
    def gates():
        for wire in range(15):
            qml.RY(1 + wire, wire)
        qml.Toffoli([0, 1, 2]), qml.X(0), qml.S(0), qml.X(0), qml.Toffoli([0, 1, 2]), qml.SX(0)

    circuit = Circuit(gates, 15, [0])
    expected = Statevector(circuit.translated()).probabilities([0])
    assert Sampler(hq.Backend(device)).exact(circuit) == pytest.approx(expected)
