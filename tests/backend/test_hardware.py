"""A user's QNode as jobs, on mocks of IBM's service and of another vendor."""

import copy
import io
import json
import runpy
import threading
import tracemalloc

import numpy as np
import pennylane as qml
import pytest
import torch
from problems import ROOT
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel
from qiskit_ibm_runtime import RuntimeDecoder, RuntimeEncoder
from qiskit_ibm_runtime.fake_provider import FakeManilaV2, FakeTorino
from random_circuits import gradient_of, model_on, value_and_gradient
from shot_noise import assert_alike, gradients
from vendors import Vendor, ibm_device

import hybridqml as hq
from hybridqml import _progress
from hybridqml.backend.engines import calibration

X, Y, Z = qml.X, qml.Y, qml.Z


def noisy_ibm():
    return ibm_device(simulator=AerSimulator(noise_model=NoiseModel.from_backend(FakeManilaV2())))


def pubs_sent(device):
    return [
        [(pub.size, pub.shots) for pub in each["inputs"]["pubs"]]
        for each in device.service.requests
    ]


def entangle(angles):
    qml.RY(angles[..., 0], "a"), qml.CNOT(["a", 1]), qml.RX(angles[..., 1], 1)


def energy(angles):
    entangle(angles)
    return qml.expval(X("a") @ X(1) + 0.5 * Z("a")), qml.probs([1, "a"])


def test_a_step_is_two_jobs():
    found = gradient_of(model_on(hq.Device(backend=(device := ibm_device()))), rows=32)
    assert pubs_sent(device) == [[(32, 1000)], [(576, 1000)]]
    torch.testing.assert_close(
        found, gradient_of(model_on(hq.Device(), None), 32), atol=0.01, rtol=0
    )


@pytest.mark.slow
@pytest.mark.parametrize("make", [ibm_device, Vendor])
@pytest.mark.parametrize("mitigate", [False, "readout", True])
def test_the_plan_is_what_is_then_sent(make, mitigate):
    backend = hq.Backend(make(), shots=3000)
    qnode = qml.QNode(energy, device := hq.Device(backend=backend, mitigate=mitigate))
    angles = torch.tensor([[0.4, 1.0], [2.0, -0.3]], requires_grad=True)
    plan = hq.plan(qnode)(angles)
    assert backend.jobs == []
    with qml.Tracker(device) as tracker:
        values, probabilities = qnode(angles)
        (values.sum() + probabilities[:, 0].sum()).backward()
    jobs = backend.jobs
    sent = sum(len(job.circuits) for job in jobs), sum(job.total_shots for job in jobs), len(jobs)
    assert (plan.executions, plan.shots, plan.jobs) == sent
    assert (tracker.totals["executions"], tracker.totals["shots"]) == sent[:2] == backend.spent
    assert plan.jobs == 2 + (mitigate and make is Vendor)  # its calibration has other shots
    assert plan.circuits[0].count_ops() == jobs[-1].circuits[0].count_ops()
    assert hq.plan(qnode)(angles).value.executions == 4 * (1 + (mitigate is True))
    expected = qml.QNode(energy, qml.device("default.qubit"))(angles)
    torch.testing.assert_close((values, probabilities), expected, atol=0.09, rtol=0)


def test_a_plan_for_a_layer_a_simulator_and_pennylanes_numpy():
    planned, rows = hq.plan(model_on(hq.Device())[1]), torch.ones(32, 3, requires_grad=True)
    plan = planned(rows)
    assert planned(inputs=rows).shots == 608_000
    assert (plan.executions, plan.shots, plan.jobs) == (608, 608_000, 2)
    assert "608,000" in str(plan)
    assert "608,000" in plan._repr_html_()
    variance = qml.QNode(lambda x: (qml.RX(x, 0), qml.var(Z(0)))[1], hq.AerDevice(), shots=10**7)
    assert hq.plan(variance)(qml.numpy.array(0.3)).gradient == (3, 3 * 10**7, 3)
    with pytest.raises(hq.InputError, match=r"QNode on hq\.Device"):
        hq.plan(qml.QNode(energy, qml.device("default.qubit")))
    for options in ({"max_diff": 2}, {"gradient_kwargs": {"broadcast": True}}):
        with pytest.raises(hq.InputError, match="device's own gradient"):
            hq.plan(qml.QNode(energy, hq.Device(), **options))


@pytest.mark.slow
@pytest.mark.parametrize("mitigate", [False, True])
def test_jobs_have_the_snapshots_distribution(mitigate, monkeypatch):
    devices = [hq.Device(seed=0, backend=b, mitigate=mitigate) for b in ("manila", noisy_ibm())]
    measure = lambda: qml.expval(X("a") @ X(1) + Z(1))  # noqa: E731
    assert_alike(*(gradients(entangle, measure, [0.9, 0.6], 100, d, 150) for d in devices))
    rows = np.tile([0.9, 0.6], (200, 1))
    found = [qml.QNode(energy, device, shots=100)(rows) for device in devices]
    assert_alike(*(np.column_stack([values, table[:, :3]]) for values, table in found))


@pytest.mark.slow
@pytest.mark.parametrize("kind", [hq.Device, hq.AerDevice])
def test_mitigation_cuts_the_error_of_values_and_gradients(kind):
    def circuit(angles):
        qml.BasicEntanglerLayers(angles, range(3), rotation=qml.RY)
        return qml.expval(Z(0) + X(1)), qml.probs([2, 0])

    angles = np.random.default_rng(0).normal(0, 0.5, (2, 3))
    ideal = value_and_gradient(circuit, "default.qubit", angles)
    errors = []
    for mitigate in (False, "readout", True):
        found = value_and_gradient(circuit, kind(backend="manila", mitigate=mitigate), angles)
        errors.append([np.linalg.norm(a - b) for a, b in zip(found, ideal, strict=True)])
    assert (np.diff(errors, axis=0) < 0).all()
    assert (np.divide(errors[0], errors[2]) > 4).all()


def test_corrected_probabilities_are_not_clipped_and_samples_are_raw():
    def circuit():
        qml.RX(np.zeros(400), 0)
        return qml.probs(0), qml.sample(wires=0)

    table, bits = qml.QNode(
        circuit, hq.Device(backend="manila", mitigate="readout", seed=0), shots=200
    )()
    assert table[:, 1].min() < 0 < bits.mean() - 0.003
    assert table.mean(axis=0) == pytest.approx([1, 0], abs=0.003)


def test_a_calibration_serves_for_an_hour(monkeypatch):
    qnode = qml.QNode(
        energy, device := hq.Device(backend=ibm_device(), mitigate="readout"), shots=50
    )
    with qml.Tracker(device) as tracker:
        qnode(np.ones(2)), qnode(np.zeros(2))
        assert tracker.totals["calibrations"] == 2
        monkeypatch.setattr(calibration, "_LIFETIME", -1.0)
        qnode(np.ones(2))
    assert tracker.totals["calibrations"] == 4


def test_pennylanes_extrapolation_is_two_jobs_on_the_same_qubits():
    def circuit(angles):
        entangle(angles)
        return qml.expval(Z(1))

    qnode = qml.QNode(circuit, hq.Device(backend=(device := ibm_device())), shots=4000)
    folding = [1, 3], qml.noise.fold_global, qml.noise.richardson_extrapolate
    angles = torch.tensor([0.9, 0.0], requires_grad=True)
    qml.noise.mitigate_with_zne(qnode, *folding)(angles).backward()
    assert angles.grad.tolist() == pytest.approx([-np.sin(0.9), 0], abs=0.08)
    first, _ = (each["inputs"]["pubs"] for each in device.service.requests)
    pairs = [[step.qubits for step in pub.circuit.get_instructions("cx")] for pub in first]
    assert pairs[1] == pairs[0] * 3


@pytest.mark.parametrize("layout", [[2, 1], {1: 1, "a": 2}])
def test_the_initial_layout_fixes_the_qubits(layout):
    device = hq.Device(["a", 1], backend=ibm_device(), initial_layout=layout)
    circuit = hq.plan(qml.QNode(energy, device, shots=10))(np.ones(2)).circuits[0]
    (gate,) = circuit.get_instructions("cx")
    assert [circuit.find_bit(qubit).index for qubit in gate.qubits] == [2, 1]


@pytest.mark.parametrize("mitigate", [False, True])
def test_fractional_gates_stay_in_range_for_every_row(mitigate):
    def circuit(angles):
        qml.H(0), qml.RY(1.0, 1), qml.IsingZZ(angles, [0, 1])
        return qml.expval(Y(0) + X(0) @ X(1))

    angles, backend = np.linspace(-7, 7, 9), hq.Backend(ibm_device(fractional=True), shots=3000)
    found = value_and_gradient(circuit, hq.Device(backend=backend, mitigate=mitigate), angles)
    expected = value_and_gradient(circuit, "default.qubit", angles)
    assert np.concatenate(found) == pytest.approx(np.concatenate(expected), abs=0.13)
    used = [step.params[0] for c in backend.jobs[-1].circuits for step in c.get_instructions("rzz")]
    assert 0 <= min(used) < max(used) <= np.pi / 2 + 1e-10


@pytest.mark.parametrize("make", [ibm_device, Vendor])
def test_samples_shot_vectors_and_mid_circuit_results(make):
    def circuit():
        qml.X(0), qml.H(1)
        result = qml.measure(1, postselect=1)
        qml.CNOT([1, 2])
        return qml.counts(wires=[2, 3, 0]), qml.sample(result)

    for shots, (counts, results) in zip(
        (400, 100), qml.QNode(circuit, hq.Device(backend=make()), shots=[400, 100])(), strict=True
    ):
        assert counts == {"101": len(results)}
        assert results.all()
        assert len(results) == pytest.approx(shots / 2, rel=0.35)


def conditional(angle):
    qml.X(2), qml.H(0)
    qml.cond(qml.measure(2), qml.IsingZZ)(angle, [0, 1])
    return qml.expval(Y(0))


@pytest.mark.slow
def test_a_conditional_rzz_stays_in_range_and_is_tripled():
    device = hq.Device(backend=ibm_device(fractional=True), mitigate=True)
    qnode, angles = qml.QNode(conditional, device, shots=4000), np.array([-2.0, 0.5, 4.0])
    assert qnode(angles) == pytest.approx(np.sin(angles), abs=0.08)
    conditions = (each.get_instructions("if_else")[0] for each in hq.plan(qnode)(angles).circuits)
    assert [each.params[0].count_ops()["rzz"] for each in conditions] == [1, 3]


@pytest.mark.filterwarnings("ignore:The ParameterVector")
@pytest.mark.parametrize("circuit", [conditional, lambda _: (qml.X(0), qml.expval(Z(0)))[1]])
def test_pubs_and_results_survive_ibms_encoding(circuit):
    def sent(content):
        return json.loads(json.dumps(content, cls=RuntimeEncoder), cls=RuntimeDecoder)

    service = (device := ibm_device(fractional=True)).service
    results_of = service.results_of
    service.results_of = lambda pubs, seed: sent(results_of(list(map(tuple, sent(pubs))), seed))
    found = qml.QNode(circuit, hq.Device(backend=device, mitigate=True), shots=20)(-np.pi / 2)
    assert found == pytest.approx(-1)


def test_a_job_that_the_sampler_refuses_costs_nothing():
    options = {"dynamical_decoupling": {"enable": True}}
    backend = hq.Backend(ibm_device(), shots=100, max_shots=200, sampler_options=options)
    with pytest.raises(hq.JobError, match="cannot be used with dynamic circuits"):
        qml.QNode(conditional, hq.Device(backend=backend))(1.0)
    qml.QNode(energy, hq.Device(backend=backend))(np.ones(2))
    assert [job.id for job in backend.jobs] == ["d1"]


def test_max_shots_can_be_raised():
    backend = hq.Backend(ibm_device(), shots=100, max_shots=199)
    qnode = qml.QNode(energy, hq.Device(backend=backend))
    with pytest.raises(hq.JobError, match=r"backend\.max_shots"):
        qnode(np.ones(2))
    backend.max_shots += 1
    qnode(np.ones(2))
    assert backend.spent.shots == 200


def test_a_race_of_a_qnode_on_hardware_is_refused_before_any_job():
    qnode = qml.QNode(conditional, hq.Device(backend=(device := ibm_device())), shots=100)
    with pytest.raises(hq.InputError, match="Race on a snapshot"):
        hq.compare_schedulers(lambda: torch.rand(()), qnode, steps=2)
    assert device.service.requests == []


@pytest.mark.slow
@pytest.mark.parametrize("place", ["simulator", "snapshot", "mock"])
def test_the_script_trains_in_each_place(place, capsys):
    script = runpy.run_path(str(ROOT / "scripts" / "simulator_to_hardware.py"))
    losses = script["train"](backend := script["BACKENDS"][place](), steps=4)
    assert losses[-1] < 0.9 * losses[0]
    assert "jobs" in capsys.readouterr().out
    if place == "mock":
        assert len(backend.service.requests) == 8


def test_only_a_vendors_limits_split_a_job():
    (vendor := Vendor()).max_circuits, vendor.max_shots = 5, 300
    backend, angles = hq.Backend(vendor, shots=700), np.linspace(0, 3, 4)
    found = qml.QNode(
        lambda: (qml.RX(angles, 0), qml.expval(Z(0)))[1], hq.Device(backend=backend)
    )()
    assert [(len(job.circuits), job.shots) for job in backend.jobs] == [
        (5, 300),
        (3, 300),
        (4, 100),
    ]
    assert found == pytest.approx(np.cos(angles), abs=0.12)


def test_max_shots_stops_before_the_job_that_would_pass_it():
    backend = hq.Backend(device := ibm_device(), shots=1000, max_shots=30_000)
    model = model_on(hq.Device(backend=backend))
    gradient_of(model, rows=1)
    with pytest.raises(hq.JobError, match=r"18,000 shots, and 20,000 of max_shots=30,000"):
        gradient_of(copy.deepcopy(model), rows=1)
    with pytest.raises(hq.JobError, match="max_shots"):
        (
            hq.solve([[2, 1], [1, -3]], [0, 7], backend=backend.spawn(1)[0]),
            hq.solve([[2, 1], [1, -3]], [0, 7], backend=backend),
        )
    assert sum(size * shots for job in pubs_sent(device) for size, shots in job) <= 30_000


@pytest.mark.slow
@pytest.mark.parametrize("mitigate", [False, "readout"])
def test_a_hundred_qubits_need_no_table(mitigate):
    def circuit():
        qml.H(0)
        for wire in range(99):
            qml.CNOT([wire, wire + 1])
        return qml.expval(qml.prod(*map(X, range(100))) - 2 * Z(0) @ Z(99)), qml.probs([99, 0])

    device = ibm_device(snapshot=FakeTorino, simulator=AerSimulator(method="stabilizer"))
    tracemalloc.start()
    value, table = qml.QNode(circuit, hq.Device(backend=device, mitigate=mitigate), shots=40)()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (value, table[1], table[2]) == pytest.approx((-1, 0, 0))
    assert peak < 2**29


def test_a_schedulers_tests_are_one_job_on_the_same_device():
    def circuit(weights, inputs):
        qml.RY(inputs, 0), qml.RY(weights[0], 0), qml.CNOT([0, 1])
        return qml.expval(Z(1))

    backend = hq.Backend(ibm_device(), shots=500, mitigate=False)
    qnode, weights = (
        qml.QNode(circuit, hq.Device(backend=backend)),
        torch.ones(1, requires_grad=True),
    )
    optimizer, inputs, counts = torch.optim.Adam([weights]), torch.linspace(0, 0.3, 3), []
    scheduler = hq.QuantumOverlapLR(optimizer, qnode, total_steps=9, every=1, backend=backend)
    for _ in range(3):
        qnode(weights, inputs).sum().backward()
        optimizer.step(), scheduler.step(weights, inputs)
        counts.append(len(backend.jobs))
    assert np.diff(counts).tolist() == [3, 3]


def test_waiting_shows_the_jobs_id_and_state(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

        def write(self, text):
            if "queued" in text:
                shown.set()
            return super().write(text)

    shown, device = threading.Event(), ibm_device()
    device.service.at = lambda moment: moment == "waiting" and shown.wait(60)
    monkeypatch.setattr(_progress, "_SECONDS_BETWEEN_STATES", 0.01)
    monkeypatch.setattr("sys.stderr", terminal := Terminal())
    qml.QNode(energy, hq.Device(backend=device), shots=10)(np.ones(2))
    assert "Job d1, 2 circuits: queued" in terminal.getvalue()


def test_an_empty_result_is_named():
    (device := ibm_device()).service.results_of = lambda *_: None
    with pytest.raises(hq.JobError, match="Job d1 failed: it returned 0 of 2 results"):
        qml.QNode(energy, hq.Device(backend=device), shots=10)(np.ones(2))


@pytest.mark.parametrize(
    ("options", "shots", "gate", "cause"),
    [
        ({}, None, qml.H, "needs shots"),
        ({}, 10, lambda wire: qml.BitFlip(0.1, wire), "channel on hardware"),
        ({"initial_layout": [0]}, 10, qml.H, r"no qubit for the wires \[1\]"),
        ({"initial_layout": [0, 0]}, 10, qml.H, "twice"),
        ({"initial_layout": [0, 5]}, 10, qml.H, "within the 5 qubits"),
        ({"mitigate": "zne"}, 10, qml.H, "'readout'"),
    ],
)
def test_nothing_is_sent_for_bad_input(options, shots, gate, cause):
    device = ibm_device()
    with pytest.raises(hq.InputError, match=cause):
        qml.QNode(
            lambda: (gate(1), qml.probs(0))[1], hq.Device(backend=device, **options), shots=shots
        )()
    assert device.service.requests == []
