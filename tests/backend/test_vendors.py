"""Each vendor's contract, on mocks."""

import pickle

import numpy as np
import pytest
import torch
from problems import relative_error
from qiskit.providers import JobStatus, JobTimeoutError
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_ibm_runtime import Batch, SamplerOptions, exceptions
from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from vendors import Vendor, ibm_device

import hybridqml as hq

A, B, X = [[2, 1], [1, -3]], [0, 7], np.array([1.0, -2])


def overlap_on(backend):
    return hq.swap_test([1, 2], [2, 1], backend=backend).item()


@pytest.mark.parametrize(
    "answer", [False, np.False_, torch.tensor(False), np.array([True, False])], ids=repr
)
def test_every_kind_of_false_declines_a_job(answer):
    device = Vendor()
    with pytest.raises(hq.JobError, match="declined"):
        overlap_on(hq.Backend(device, shots=1000, before_job=lambda job: answer))
    assert device.requests == []


@pytest.mark.parametrize("answer", [None, True, np.True_, 0, "logged"], ids=repr)
def test_any_other_answer_sends_it(answer):
    backend = hq.Backend(Vendor(), shots=4000, before_job=lambda job: answer)
    assert overlap_on(backend) == pytest.approx(0.64, abs=0.05)


@pytest.mark.parametrize("mitigate", [False, True])
def test_counts_are_enough_and_a_noise_model_may_be_a_name(mitigate):
    backend = hq.Backend(Vendor(), shots=8000, mitigate=mitigate)
    assert hq.swap_test([1, 0], [0, 1], backend=backend).item() < 0.05
    solution = hq.solve(A, B, backend=backend)
    assert relative_error(solution.x, X) < 0.15
    assert solution.bias.min() > 0  # nothing says that this device is free of errors


def test_shots_that_did_not_come_back_are_not_counted():
    with pytest.raises(hq.JobError, match="returned 100 of 1,000 shots"):
        overlap_on(hq.Backend(Vendor(most_shots=100), shots=1000))


@pytest.mark.parametrize(
    ("failure", "status", "jobs_paid"),
    [
        (ConnectionError("reset"), None, 1),
        (JobTimeoutError("slow"), None, 1),
        (RuntimeError("the vendor's own"), JobStatus.RUNNING, 1),
        (RuntimeError("the vendor's own"), JobStatus.DONE, 1),
        (RuntimeError("the vendor's own"), RuntimeError("still offline"), 1),
        (RuntimeError("the vendor's own"), JobStatus.ERROR, 2),
        (RuntimeError("the vendor's own"), JobStatus.CANCELLED, 2),
    ],
)
def test_a_job_is_sent_again_only_if_it_has_no_result(failure, status, jobs_paid):
    backend = hq.Backend(device := Vendor(failure, status=status), shots=4000)
    with pytest.raises(hq.JobError, match="Job v1 failed") as caught:
        overlap_on(backend)
    assert ("collects this one" in str(caught.value)) == (jobs_paid == 1)
    assert overlap_on(backend) == pytest.approx(0.64, abs=0.05)
    assert len(device.requests) == jobs_paid


@pytest.mark.slow
@pytest.mark.parametrize(
    ("failure", "jobs_paid"),
    [
        (KeyboardInterrupt(), 1),
        (RequestsApiError("bad gateway", 502), 1),
        (RequestsApiError("no such job", 404), 2),
        (exceptions.RuntimeJobNotFound("gone"), 2),
        (exceptions.RuntimeJobFailureError("failed"), 2),
    ],
)
def test_the_same_holds_at_ibm(failure, jobs_paid):
    backend = hq.Backend(device := ibm_device(failure), shots=4000)
    with pytest.raises((KeyboardInterrupt, hq.JobError), match="Job d1"):
        overlap_on(backend)
    assert overlap_on(backend) == pytest.approx(0.64, abs=0.05)
    assert len(device.service.requests) == jobs_paid


def test_a_job_that_is_removed_from_the_list_is_sent_anew():
    backend = hq.Backend(device := Vendor(ConnectionError()), shots=1000)
    with pytest.raises(hq.JobError, match="remove it"):
        overlap_on(backend)
    backend.jobs.clear()
    overlap_on(backend)
    assert len(device.requests) == 2


def test_fractional_gates_stay_in_range_when_folded():
    backend = hq.Backend(ibm_device(fractional=True), shots=20_000)
    assert relative_error(hq.solve(A, B, backend=backend).x, X) < 0.1
    (job,) = backend.jobs
    once, thrice = (job.circuits[index].get_instructions("rzz") for index in (1, 3))
    assert len(thrice) == 3 * len(once) > 0
    assert all(0 <= step.params[0] <= np.pi / 2 + 1e-10 for step in once + thrice)


def test_a_faulty_qubit_is_avoided_or_named_as_the_limit():
    assert overlap_on(hq.Backend(ibm_device(faulty=[1]), shots=4000)) == pytest.approx(
        0.64, abs=0.05
    )
    with pytest.raises(hq.LimitError, match="2 that work and are connected"):
        overlap_on(hq.Backend(ibm_device(faulty=[2]), shots=4000))


def test_ibms_listed_max_shots_splits_nothing():
    backend = hq.Backend(ibm_device(max_shots=1000), shots=2500, mitigate=False)
    overlap_on(backend)
    assert [(len(job.circuits), job.shots) for job in backend.jobs] == [(1, 2500)]


OPTIONS = {
    "twirling": {"enable_gates": True},
    "dynamical_decoupling": {"enable": True},
    "max_execution_time": 60,
}


@pytest.mark.parametrize("options", [OPTIONS, SamplerOptions(**OPTIONS)], ids=["dict", "object"])
def test_the_samplers_options_reach_ibm(options):
    overlap_on(hq.Backend(device := ibm_device(), shots=1000, sampler_options=options))
    (request,) = device.service.requests
    assert request["inputs"]["options"]["twirling"] == {"enable_gates": True}
    assert request["inputs"]["options"]["dynamical_decoupling"] == {"enable": True}
    assert request["options"]["max_execution_time"] == 60


def test_options_elsewhere():
    overlap_on(hq.Backend(device := Vendor(), shots=1000, sampler_options={"debias": True}))
    assert device.requests[0]["debias"] is True
    plain, twirled = (
        hq.Backend(FakeManilaV2(), shots=2000, seed=0, sampler_options=each)
        for each in (None, OPTIONS)
    )
    assert overlap_on(plain) == overlap_on(twirled)
    assert pickle.loads(pickle.dumps(twirled)).sampler_options == OPTIONS


@pytest.mark.parametrize(
    ("device", "options", "cause"),
    [
        ("qiskit.aer", OPTIONS, "for a Qiskit backend"),
        (FakeManilaV2(), {"twirl": True}, "does not take"),
        (FakeManilaV2(), {"twirling": {"enable": True}}, "does not take"),
        (FakeManilaV2(), {"default_shots": 5}, r"Backend\(shots"),
        (FakeManilaV2(), "twirling", "dictionary"),
    ],
)
def test_bad_options_are_refused_before_any_job(device, options, cause):
    with pytest.raises(hq.InputError, match=cause):
        hq.Backend(device, shots=100, sampler_options=options)


def test_jobs_join_an_open_batch_without_a_word(caplog):
    backend = hq.Backend(device := ibm_device(), shots=1000)
    with Batch(backend=device):
        overlap_on(backend)
    overlap_on(backend)
    assert [each.get("session_id") for each in device.service.requests] == ["batch-1", None]
    assert not [record for record in caplog.records if record.levelname == "WARNING"]


@pytest.mark.filterwarnings("ignore:Noise may have")
def test_relaxation_counts_where_the_published_error_leaves_it_out():
    device = GenericBackendV2(3, seed=0)
    for by_qubits in device.target.values():
        for properties in by_qubits.values():
            if properties:
                properties.error = 1e-7
    found = hq.solve(A, B, backend=hq.Backend(device, shots=50_000, seed=0, mitigate=False))
    error = np.abs(found.x.numpy() - X)
    assert error.max() > 0.05
    assert (error < 3 * found.bias.numpy()).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Noise may have")
def test_published_error_rates_never_scale_a_result():
    def overlap_if_published(error):
        device = Vendor()
        device.target = GenericBackendV2(3, ["u", "cx"], seed=0).target
        for by_qubits in device.target.values():
            for properties in filter(None, by_qubits.values()):
                properties.error, properties.duration = error, 0.0
        # This device makes no errors, and so weak a signal does not show its damping.
        return hq.swap_test([1, 0], [1, 2], backend=hq.Backend(device, shots=3000)).item()

    assert overlap_if_published(0.02) == overlap_if_published(1e-6) == pytest.approx(0.2, abs=0.06)
