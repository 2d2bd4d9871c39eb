"""Objects pickled by the first release still work."""

import pickle

import numpy as np
import pennylane as qml
import pytest
from problems import SAMPLES, regression, take_step
from sklearn.decomposition import PCA
from torch.nn.functional import mse_loss

import hybridqml as hq


@pytest.fixture
def saved():
    return pickle.loads((SAMPLES / "pickles_v1.pkl").read_bytes())


@pytest.mark.parametrize("name", ["polyak", "adaptive", "gauss-newton"])
def test_a_scheduler_trains_on_as_it_did(saved, name):
    model, optimizer, scheduler, loss = saved[name]
    X, y = (part[::10] for part in regression("iris")[:2])
    for _ in range(10):
        take_step(model, optimizer, scheduler, X, y)
    assert mse_loss(model(X), y).item() == pytest.approx(float(loss), rel=1e-3)


def test_a_network_and_a_pca(saved):
    flowers = regression("iris")[0][::10].numpy()
    expected = PCA(saved["pca"].n_components_).fit_transform(flowers)
    assert np.asarray(saved["pca"].transform(flowers)) == pytest.approx(expected, abs=1e-5)
    assert saved["pca"].score(flowers) == pytest.approx(
        PCA(len(expected.T)).fit(flowers).score(flowers), rel=1e-4
    )
    edges, fresh = hq.data.load("edges-2x2"), hq.BinaryNetwork([4, 2, 1], thresholds=[4, 1])
    assert saved["network"].evaluate(*edges).correct == fresh.evaluate(*edges).correct


@pytest.mark.parametrize("name", ["ideal", "noisy"])
def test_a_device_goes_on_with_the_shots_that_it_would_have_drawn(name):
    device, value = pickle.loads((SAMPLES / "devices_v1.pkl").read_bytes())[name]
    tape = qml.tape.QuantumScript([qml.RX(1.0, 0)], [qml.expval(qml.Z(0))], shots=1000)
    assert type(device) is hq.AerDevice
    assert qml.execute([tape], device)[0] == pytest.approx(value)


def test_a_backend_keeps_its_jobs():
    (job,) = pickle.loads((SAMPLES / "devices_v1.pkl").read_bytes())["job"].jobs
    assert (job.id, job.shots, job.counts) == ("d1", 100, [{"0": 100}])


def test_a_device_keeps_its_calibration_and_its_variances():
    device, value = pickle.loads((SAMPLES / "devices_v2.pkl").read_bytes())
    energy = qml.Z(0) @ qml.Z(1) + qml.X(0) @ qml.X(1) + 2 * qml.Z(0)
    tape = qml.tape.QuantumScript([qml.RX(1.0, 0), qml.CNOT([0, 1])], [qml.expval(energy)], 1000)
    with qml.Tracker(device) as tracker:
        assert qml.execute([tape], device)[0] == pytest.approx(value, abs=0.01)
    assert "calibrations" not in tracker.totals


def test_an_overlap_scheduler_trains_on_as_it_did():
    saved, expected = pickle.loads((SAMPLES / "overlap_v1.pkl").read_bytes())
    weights, inputs, qnode, optimizer, scheduler = pickle.loads(saved)
    for _ in range(4):
        optimizer.zero_grad()
        sum(qnode(inputs, weights)).backward()
        optimizer.step(), scheduler.step(inputs, weights)
    assert weights.detach().numpy() == pytest.approx(np.array(expected), abs=1e-6)
