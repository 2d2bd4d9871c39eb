"""Qiskit backends. Only snapshots and mocks are used; nothing leaves this machine."""

import pickle
import warnings
from collections import Counter
from unittest import mock

import numpy as np
import pennylane as qml
import pytest
import torch
from problems import matrix_with, noisy, regression, relative_error, take_step, zero_model
from qiskit import QuantumCircuit
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel
from qiskit_ibm_runtime.fake_provider import FakeLagosV2, FakeManilaV2, FakeTorino

import hybridqml as hq
from hybridqml.backend import internals
from hybridqml.backend.qiskit import snapshots

A, B, X = [[2, 1], [1, -3]], [0, 7], np.array([1.0, -2])
COVARIANCE = np.array([[0.38, 0.57], [0.57, 1.30]])
TORINO = FakeTorino()


def on(device=TORINO, **options):
    return hq.Backend(device, **{"shots": 20_000, "seed": 0} | options)


def nearly_perfect():
    device = FakeManilaV2()
    for by_qubits in device.target.values():
        for properties in filter(None, by_qubits.values()):
            properties.error, properties.duration = 1e-6, 0.0
    return device


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(2, 2), (3, 3), (5, 2)])
@pytest.mark.parametrize("is_complex", [False, True])
def test_the_short_circuit_has_signs_scale_and_gradients(shape, is_complex):
    rng = np.random.default_rng(0)
    matrix = matrix_with(np.linspace(1, 2, shape[1]), rng, shape[0], is_complex)
    b, inverse = torch.tensor(rng.normal(size=shape[0]), requires_grad=True), np.linalg.pinv(matrix)
    backend = on(nearly_perfect(), shots=50_000, mitigate=False)
    solution = hq.solve(matrix, b, backend=backend)
    assert relative_error(solution.x.detach(), inverse @ b.detach().numpy()) < 0.04
    solution.x.real.sum().backward()
    assert relative_error(b.grad, inverse.real.sum(axis=0)) < 0.06


@pytest.mark.slow
@pytest.mark.parametrize(("size", "target"), [(2, 0.10), (4, 0.25)])
def test_a_snapshot_meets_its_target_and_mitigation_helps(size, target):
    rng = np.random.default_rng(0)
    matrix, b = matrix_with(np.linspace(1, 2, size), rng), rng.normal(size=size)
    x, good = np.linalg.solve(matrix, b), hq.solve(matrix, b, backend=on())
    with warnings.catch_warnings(action="ignore"):
        raw = hq.solve(matrix, b, backend=on(mitigate=False))
    assert relative_error(good.x, x) < min(target, relative_error(raw.x, x) / 1.5)
    for each in (good, raw):
        bar = np.linalg.norm(each.standard_error) / np.linalg.norm(x) + each.error_bound
        assert bar / 10 < relative_error(each.x, x) < 3 * bar
        assert (each.standard_error >= each.bias).all()


@pytest.mark.slow
def test_a_read_out_is_one_job_whose_resources_are_what_ran():
    seen = []
    backend = on(before_job=seen.append)
    cost = hq.solve(A, B, backend=backend).resources
    (job,) = backend.jobs
    assert seen == [job]
    assert (cost.circuits, cost.shots) == (len(job.circuits), len(job.circuits) * job.shots)
    ran = job.circuits[1]
    assert cost.gate_counts == {
        g: n for g, n in ran.count_ops().items() if g in ("cz", "sx", "rz", "x")
    }
    assert job.two_qubit_gates[3] == 3 * job.two_qubit_gates[1] == 3 * cost.two_qubit_gates
    assert cost.two_qubit_gates >= 2 * cost.degree  # no query was merged into another
    for step in (step for circuit in job.circuits for step in circuit.data if step.name == "cz"):
        assert tuple(ran.find_bit(qubit).index for qubit in step.qubits) in TORINO.target["cz"]


def test_nothing_is_sent_if_the_user_declines():
    backend = on(before_job=lambda job: max(job.two_qubit_gates) < 10)
    with pytest.raises(hq.JobError, match="declined"):
        hq.solve(A, B, backend=backend)
    assert backend.jobs == []


class Flaky(GenericBackendV2):
    """A device of two circuits and 3,000 shots per job, whose second job can go wrong."""

    max_circuits, max_shots = 2, 3000

    def __init__(self, failure=None):
        super().__init__(3, seed=0)
        self.failure, self.sent = failure, []

    def run(self, circuits, **options):
        self.sent.append((len(circuits), options["shots"]))
        if len(self.sent) == 2 and self.failure:
            return mock.Mock(job_id=lambda: "job-2", result=mock.Mock(side_effect=self.failure))
        return super().run(circuits, **options)


def test_a_devices_limits_are_kept():
    device = Flaky()
    solution = hq.solve(A, B, backend=on(device, shots=7000, mitigate=False))
    assert device.sent == [(2, 3000), (2, 3000), (2, 1000)]
    assert relative_error(solution.x, X) < 0.2


def test_a_failed_job_is_named_and_finished_ones_are_not_paid_for_twice():
    device = Flaky(RuntimeError("the fridge is warm"))
    backend = on(device, shots=3000)
    with pytest.raises(hq.JobError, match="job-2 failed: the fridge") as caught:
        hq.solve(A, B, backend=backend)
    assert caught.value.job_id == "job-2"
    assert sum(backend.jobs[0].counts[0].values()) == 3000
    assert pickle.loads(pickle.dumps(backend.jobs))[0].counts == backend.jobs[0].counts
    assert relative_error(hq.solve(A, B, backend=backend).x, X) < 0.2
    assert len(device.sent) == 4


def test_the_noise_of_the_qubits_in_use_is_the_snapshots_own():
    part = snapshots.noise_on(device := FakeManilaV2(), {1, 2})
    device.run(QuantumCircuit(1)).result()  # which builds the whole model
    whole = device.options.noise_model
    assert internals.gate_errors(part, "cx")[0].keys() == {(1, 2), (2, 1)}
    for name in ("cx", "sx", "x"):
        for qubits, error in internals.gate_errors(part, name)[0].items():
            own = internals.gate_errors(whole, name)[0][qubits]
            assert error.to_quantumchannel() == own.to_quantumchannel()
    assert internals.readout_errors(part)[0][1,] == internals.readout_errors(whole)[0][1,]


def test_simulators_as_qiskit_backends():
    clean = hq.solve(A, B, tol=0.05, backend=on(AerSimulator()))
    assert clean.bias is None
    assert clean.standard_error.min() > 0
    copy = hq.solve(A, B, backend=on(AerSimulator.from_backend(FakeManilaV2())))
    assert max(relative_error(each.x, X) for each in (clean, copy)) < 0.15
    assert copy.bias.min() > 0


@pytest.mark.slow
def test_a_poor_result_warns_and_a_hopeless_circuit_is_not_sent():
    matrix = matrix_with([1, 2, 3, 6], np.random.default_rng(0))
    with pytest.warns(hq.AccuracyWarning, match="not to be trusted"):
        hq.solve(matrix, [1, 2, 3, 4], backend=on(FakeLagosV2(), shots=4000))
    backend = on()
    for call in (
        lambda: hq.solve(np.diag(np.arange(1.0, 65)), np.ones(64), backend=backend),
        lambda: hq.HHL(matrix, tol=1e-7, backend=backend).solve([1] * 4),
    ):
        with pytest.raises(hq.LimitError, match="too long"):
            call()
    assert backend.jobs == []


def test_what_a_device_cannot_do_is_refused():
    with pytest.raises(hq.InputError, match="only sample"):
        hq.Backend(TORINO)
    with pytest.raises(hq.LimitError, match="fake_manila has 5"):
        hq.swap_test(range(8), range(8), backend=on(FakeManilaV2()))
    remote = hq.Backend(lambda n: qml.device("qiskit.remote", wires=n, backend=AerSimulator()))
    with pytest.raises(hq.InputError, match="only sample"):
        hq.solve(A, B, backend=remote)
    unrouted = hq.Backend(shots=100, noise_model=NoiseModel.from_backend(FakeManilaV2()))
    with pytest.raises(hq.InputError, match=r"Backend\(device"):
        hq.solve(A, B, tol=0.05, backend=unrouted)


@pytest.mark.parametrize("level", [1e-4, 2e-3])
@pytest.mark.filterwarnings("ignore:Noise may have")
def test_noise_does_not_become_eigenvalues(level):
    found = hq.HHL([[2, 1], [1, 3]], tol=0.05, backend=noisy(level, shots=20_000)).spectrum([1, 0])
    values, weights = found
    assert (
        np.abs(values.numpy() - np.linalg.eigvalsh([[2, 1], [1, 3]])) < 3 * found.bias.numpy()
    ).all()
    assert weights.tolist() == pytest.approx([0.724, 0.276], abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("backend", [on(), noisy(5e-3)], ids=["snapshot", "noise model"])
def test_pca_under_noise_is_within_its_error_bars(backend):
    fit, (values, vectors) = (
        hq.QuantumPCA(backend=backend).fit_covariance(COVARIANCE),
        np.linalg.eigh(COVARIANCE),
    )
    assert (np.abs(fit.explained_variance_ - values[::-1]) < 3 * fit.standard_error_).all()
    assert 0 < fit.bias_[0] < 0.15
    assert (
        np.abs(fit.components_[0] - vectors[:, 1]) < 3 * fit.components_standard_error_[0]
    ).all()


@pytest.mark.slow
def test_the_schedulers_error_bars_cover_the_noise():
    data, y = (part[:, :1] for part in regression("iris")[:2])

    def first_measurement(rule, backend):
        model = zero_model(1)
        optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
        scheduler = rule(optimizer, hq.LeastSquares(2 * data, y), backend=backend)
        take_step(model, optimizer, scheduler, 2 * data, y)
        return scheduler.history[0]

    for rule in (hq.QuantumPolyakLR, hq.QuantumAdaptiveLR):
        found, exact = first_measurement(rule, on()), first_measurement(rule, None)
        assert abs(found.value - exact.value) < 3 * found.standard_error < 0.5


def test_grover_gives_no_bound_on_a_device():
    trainer = hq.GroverTrainer(hq.BinaryNetwork([1, 1]), backend=on(FakeManilaV2()))
    with pytest.warns(hq.AccuracyWarning, match="can miss better weights"):
        found = trainer.fit([[0], [0]], [0, 1], failure_probability=0.5)
    assert (found.correct, found.failure_probability) == (1, None)


def gates_in(text):
    names = (line.split("(")[0].split()[0] for line in text.splitlines() if line.strip())
    return Counter(name for name in names if name in ("u3", "cx", "cz", "sx", "rz", "x"))


@pytest.mark.slow
@pytest.mark.parametrize("backend", [None, on()], ids=["simulator", "snapshot"])
def test_qasm_3_has_the_gates_that_resources_counts(backend):
    for kind in (hq.HHL, hq.QSVT):
        solver = kind([[3, 1], [1, 4]], tol=0.1, backend=backend)
        text = solver.qasm([1, 0], version=3)
        assert text.startswith("OPENQASM 3")
        assert gates_in(text) == solver.resources([1, 0]).gate_counts
    fit = hq.QuantumPCA(backend=backend).fit_covariance(COVARIANCE)
    assert gates_in(fit.qasm(3)) == gates_in(fit.qasm()) == fit.resources_.gate_counts
    assert fit.resources_.circuits >= 3


def test_a_users_qnode_runs_on_the_device():
    solver = hq.HHL([[2, 0], [0, 2]], tol=0.1, backend=on(nearly_perfect(), mitigate=False))
    exact = hq.HHL([[2, 0], [0, 2]], tol=0.1).circuit([1, 2])()
    assert solver.circuit([1, 2])() == pytest.approx(exact, abs=0.02)
