"""A run that is killed, and started again with the same journal, pays for no job twice."""

import itertools
import json
import os
import pickle
import shutil
import subprocess
import sys

import numpy as np
import pennylane as qml
import pytest
import torch
from problems import ROOT, SAMPLES
from qiskit.transpiler import Target
from qiskit_ibm_runtime import exceptions
from vendors import Vendor, ibm_device

import hybridqml as hq
from hybridqml.backend.engines import calibration


class Killed(BaseException):
    """Nothing in the package catches it, and nothing that the run held is used again."""


def kill_at(device, number):
    moments = itertools.count()

    def at(_):
        if next(moments) == number:
            raise Killed

    device.service.at = at


def circuit(angles):
    qml.RY(angles[0], 0), qml.CNOT([0, 1]), qml.RX(angles[1], 1)
    return qml.expval(qml.Z(1) + qml.X(0))


def dynamic(angles):
    qml.RY(angles[0], 0), qml.H(2)
    first, second = qml.measure(0, reset=True), qml.measure(2)
    qml.cond(first, qml.RX)(angles[1], 1), qml.cond(first & ~second, qml.X)(0)
    return qml.expval(qml.Z(1) + qml.Z(0))


def train(device, folder, start=(0.5, 1.0), circuit=circuit, **options):
    backend = hq.Backend(device, shots=100, journal=folder)
    energy = qml.QNode(circuit, hq.Device(backend=backend, **options))
    angles = torch.tensor(start, dtype=torch.float64, requires_grad=True)
    optimizer = torch.optim.SGD([angles], 0.5)
    for _ in range(2):
        optimizer.zero_grad()
        energy(angles).backward()
        optimizer.step()
    return angles.tolist()


@pytest.fixture(scope="module")
def undisturbed():
    return train(ibm_device(), None, mitigate=True)


@pytest.mark.slow
@pytest.mark.parametrize("moment", range(12))  # before, just after and while waiting for four jobs
def test_a_kill_at_any_moment(moment, undisturbed, tmp_path):
    kill_at(device := ibm_device(), moment)
    with pytest.raises(Killed):
        train(device, tmp_path, mitigate=True)
    assert train(device, tmp_path, mitigate=True) == undisturbed
    assert len(device.service.requests) == 4


KILLED = """
import os, pickle, sys
from pathlib import Path
from test_journal import dynamic, ibm_device, train
import vendors

def at(service, moment):
    if moment == "sent" and len(service.requests) == 3:
        Path(sys.argv[1], "service").write_bytes(pickle.dumps(service.handles))
        os._exit(9)

vendors.Service.at = at
train(ibm_device(), sys.argv[1], circuit=dynamic, mitigate=True)
"""


@pytest.mark.slow
@pytest.mark.filterwarnings("error:The ParameterVector")
def test_a_process_that_dies_before_it_has_the_id_of_a_dynamic_circuits_job(tmp_path):
    folders = os.pathsep.join(map(str, [ROOT, ROOT / "tests", ROOT / "tests" / "backend"]))
    command, environment = [sys.executable, "-c", KILLED, tmp_path], {"PYTHONPATH": folders}
    assert subprocess.call(command, env=os.environ | environment) == 9
    service = (device := ibm_device()).service
    service.handles = pickle.loads((tmp_path / "service").read_bytes())
    service.requests = [None] * 3
    expected = train(ibm_device(), None, circuit=dynamic, mitigate=True)
    assert train(device, tmp_path, circuit=dynamic, mitigate=True) == expected
    assert len(service.requests) == 4


def test_a_condition_is_known_by_its_meaning(tmp_path):
    def jobs_for(combine):
        def circuit():
            qml.H(0), qml.H(1)
            qml.cond(combine(qml.measure(0), qml.measure(1)), qml.X)(2)
            return qml.expval(qml.Z(2))

        backend = hq.Backend(device := ibm_device(), shots=10, journal=tmp_path)
        qml.QNode(circuit, hq.Device(backend=backend))()
        return len(device.service.requests)

    assert [jobs_for(lambda a, b: a & ~b) for _ in range(8)] == [1] + [0] * 7
    assert [jobs_for(lambda a, b: b & ~a), jobs_for(lambda a, b: a | ~b)] == [1, 1]


def test_a_saved_model_reads_the_jobs_that_came_after_it(tmp_path):
    backend = hq.Backend(ibm_device(), shots=1000, journal=tmp_path / "jobs")
    qnode = qml.QNode(circuit, hq.Device(backend=backend, mitigate="readout"))
    before, saved = qnode([1.0, 1.0]), pickle.dumps((qnode, backend))
    after = [qnode([1.0, 1.0]) for _ in range(2)]
    qnode, backend = pickle.loads(saved)
    assert [qnode([1.0, 1.0]) for _ in range(2)] == after
    assert before not in after
    assert len(backend.device.service.requests) == 1
    shutil.rmtree(tmp_path / "jobs")  # as on another machine
    assert pickle.loads(saved)[0]([1.0, 1.0]) == pytest.approx(before, abs=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("shots", [100, 20_000])  # fewer and more than a calibration's
@pytest.mark.parametrize("make", [ibm_device, Vendor])
def test_a_second_calibration_is_replayed_in_its_place(make, shots, tmp_path, monkeypatch):
    def run(lifetimes):
        backend = hq.Backend(make(), shots=shots, journal=tmp_path)
        qnode = qml.QNode(circuit, hq.Device(backend=backend, mitigate="readout"))
        for lifetime in lifetimes:
            monkeypatch.setattr(calibration, "_LIFETIME", lifetime)
            qnode([1.0, 1.0])
        return [job.id for job in backend.jobs]

    first = run([3600, 3600, -1, 3600])
    assert run([3600] * 4) == run([-1] * 4) == first


def test_new_figures_an_old_calibration_and_other_last_bits_change_nothing(tmp_path, monkeypatch):
    expected = train(ibm_device(), tmp_path, mitigate=True)
    monkeypatch.setattr(calibration, "_LIFETIME", -1.0)
    later = ibm_device()
    for pair in [(3, 4), (4, 3)]:
        later.target["cx"][pair].error = 0.5
    assert train(later, tmp_path, (0.5 + 1e-8, 1.0), mitigate=True) == pytest.approx(
        expected, abs=1e-7
    )
    assert later.service.requests == []
    train(later, tmp_path, (0.6, 1.0), mitigate=True)
    assert len(later.service.requests) == 4


def test_equal_calls_get_fresh_shots_and_are_replayed_in_order(tmp_path):
    def three_calls(device):
        backend = hq.Backend(device, shots=1000, journal=tmp_path)
        return [qml.QNode(circuit, hq.Device(backend=backend))([1.0, 1.0]) for _ in range(3)]

    assert len(set(first := three_calls(ibm_device()))) == 3
    assert three_calls(later := ibm_device()) == first
    assert later.service.requests == []


def test_another_vendors_job_is_collected(tmp_path):
    with pytest.raises(Killed):
        train(device := Vendor(Killed()), tmp_path)
    assert train(device, tmp_path) == train(Vendor(), None)
    assert len(device.requests) == 4


def test_a_job_that_failed_is_sent_again(tmp_path):
    with pytest.raises(hq.JobError, match="d1"):
        train(device := ibm_device(exceptions.RuntimeJobFailureError("failed")), tmp_path)
    train(device, tmp_path)
    assert len(device.service.requests) == 5


def test_a_job_that_cannot_be_looked_up_is_not_paid_for_again(tmp_path):
    with pytest.raises(Killed):
        train(ibm_device(Killed()), tmp_path)
    with pytest.raises(hq.JobError, match="d1 is in the journal, but cannot be found"):
        train(later := ibm_device(), tmp_path)
    assert later.service.requests == []


RUNS = {
    "solver": lambda backend: hq.solve([[2, 1], [1, -3]], [0, 7], backend=backend).x.tolist(),
    "pca": lambda backend: (
        hq.QuantumPCA(1, backend=backend).fit([[0, 0], [2, 1], [4, 2.5]]).components_.tolist()
    ),
    "classifier": lambda backend: (
        hq.GroverClassifier(backend=backend, n_cuts=1, block=1)
        .fit(np.arange(6.0)[:, None], [0, 0, 1, 1, 2, 2])
        .predict([[0], [5]])
        .tolist()
    ),
}


@pytest.mark.filterwarnings("ignore::hybridqml.AccuracyWarning")
@pytest.mark.parametrize("name", RUNS)
def test_it_serves_our_own_circuits_too(name, tmp_path):
    def run():
        (device := Vendor()).target = Target.from_configuration(["u", "cx", "measure"], 12)
        backend = hq.Backend(device, shots=2000, seed=0, mitigate=False, journal=tmp_path)
        return RUNS[name](backend), len(device.requests)

    (first, paid), (second, paid_again) = run(), run()
    assert (second, paid_again) == (first, 0)
    assert paid > 0


def test_version_1_opens(tmp_path):
    shutil.copytree(SAMPLES / "journal_v1", tmp_path, dirs_exist_ok=True)
    assert train(device := ibm_device(), tmp_path) == pytest.approx([0.73, 1.805])
    assert device.service.requests == []


def test_an_entry_holds_only_these_fields_and_a_damaged_one_is_named(tmp_path):
    train(ibm_device(), tmp_path)
    fields = {key for path in tmp_path.iterdir() for key in json.loads(path.read_text())}
    assert fields == {"version", "numbers", "id", "counts", "finished", "circuits"}
    for content, cause in (
        ("{", "no entry of a journal"),
        ('{"version": 2, "numbers": []}', "Upgrade"),
    ):
        for path in tmp_path.iterdir():
            path.write_text(content)
        with pytest.raises(hq.InputError, match=cause):
            train(ibm_device(), tmp_path)
