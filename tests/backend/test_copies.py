"""Every copy of a backend answers to one budget, and lists its jobs in one place."""

import copy
import pickle
from functools import partial

import joblib
import numpy as np
import pytest
from qiskit_aer import AerSimulator
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from vendors import Vendor, ibm_device

import hybridqml as hq

ROWS = np.random.default_rng(0).normal(size=(12, 2)) * [2, 1]
SIZES, KINDS = np.arange(6.0)[:, None], list("aabbcc")


def budget(jobs):
    asked = []
    return lambda job: asked.append(job.shots) or len(asked) <= jobs


class Counter:
    def __init__(self):
        self.count = 0

    def __call__(self, job):
        self.count += 1


def paid(device, **options):
    return hq.Backend(device, shots=500, seed=0, mitigate=False, **options)


def overlap_on(backend):
    return hq.swap_test([1, 2], [2, 1], backend=backend).item()


def classifier(backend):
    return hq.GroverClassifier(backend=backend, n_cuts=1, block=1)


def race(backend, **options):
    options |= {"methods": ["quantum-polyak", "line-search"], "intercept": False, "max_steps": 1}
    return hq.compare([[1, 0], [0, 2]], [1, 1], backend=backend, seeds=3, **options)


def cross_validate(backend, **options):
    pca = hq.QuantumPCA(1, backend=backend)
    cross_val_score(pca, ROWS, cv=2, error_score="raise", **options)


def in_threads(backend):
    with joblib.parallel_config("threading"):
        cross_validate(backend, n_jobs=2)


def grid_search(backend):
    pipeline = make_pipeline(hq.QuantumPCA(1, backend=backend))
    GridSearchCV(pipeline, {"quantumpca__whiten": [False, True]}, cv=2).fit(ROWS)


USES = {
    "deepcopy": lambda backend: overlap_on(copy.deepcopy(backend)),
    "cross-validation": cross_validate,
    "threads": in_threads,
    "grid search": grid_search,
    "cloned classifier": lambda backend: clone(classifier(backend)).fit(SIZES, KINDS),
    "race": partial(race, vary={"shots": [300, 400]}),
    "race in processes": partial(race, n_jobs=2),
}


@pytest.mark.slow
@pytest.mark.parametrize("use", USES)
def test_every_job_is_vetted_and_listed(use):
    USES[use](backend := paid(device := Vendor(), before_job=(counter := Counter())))
    assert counter.count == len(backend.jobs) == len(device.requests) > 0
    assert all(job.counts for job in backend.jobs)


@pytest.mark.parametrize("use", ["cross-validation", "cloned classifier", "race in processes"])
def test_a_budget_holds(use):
    with pytest.raises(hq.JobError, match="declined"):
        USES[use](paid(device := Vendor(), before_job=budget(1)))
    assert len(device.requests) == 1


@pytest.mark.slow
@pytest.mark.parametrize("use", ["deepcopy", "cloned classifier", "race in processes"])
def test_a_repeated_call_collects_the_job_that_a_copy_sent(use):
    USES[use](undisturbed := paid(ibm_device()))
    backend = paid(device := ibm_device(ConnectionError("offline")))
    with pytest.raises(hq.JobError, match="offline"):
        USES[use](backend)
    USES[use](backend)
    assert len(device.service.requests) == len(backend.jobs) == len(undisturbed.jobs)


@pytest.mark.slow
def test_a_simulators_jobs_come_back_from_a_races_workers():
    race(here := paid(AerSimulator()))
    race(spread := paid(AerSimulator()), n_jobs=2)
    assert len(here.jobs) == len(spread.jobs) >= 3
    assert all(job.counts for job in spread.jobs)


def test_a_copy_has_its_own_shots_and_settings():
    twin = copy.deepcopy(backend := hq.Backend(shots=500, seed=0))
    assert overlap_on(twin) == overlap_on(backend)
    twin.sampler_options["changed"] = True
    assert backend.sampler_options == {}


@pytest.mark.slow
def test_a_budget_is_not_multiplied_by_worker_processes():
    counting = paid(AerSimulator())
    counting.before_job = lambda job: len(counting.jobs) < 1
    for backend in (counting, paid(AerSimulator(), before_job=budget(1))):
        with pytest.raises(hq.JobError, match=r"only a copy.*n_jobs=1"):
            cross_validate(backend, n_jobs=2)


@pytest.mark.slow
def test_a_rule_without_a_count_still_runs_in_workers():
    def work(backend):
        with pytest.warns(UserWarning, match="only a copy of before_job"):
            return overlap_on(backend)

    children = paid(AerSimulator(), before_job=lambda job: job.shots < 1000).spawn(2)
    found = joblib.Parallel(2)(map(joblib.delayed(work), children))
    assert found == pytest.approx([0.64, 0.64], abs=0.12)


def test_a_budget_that_was_saved_in_another_session_goes_on(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("os.getpid", lambda: -1)
        saved = pickle.dumps(paid(AerSimulator(), before_job=Counter()))
    overlap_on(backend := pickle.loads(saved))
    assert backend.before_job.count == 1
