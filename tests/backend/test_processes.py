"""Forked and spawned workers, each in a program of its own."""

import os
import pickle
import subprocess
import sys

import pytest
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import hybridqml as hq

FORKS = """
import multiprocessing, threading, time
import numpy as np, pennylane as qml, torch
from qiskit.providers.fake_provider import GenericBackendV2
import hybridqml as hq
from hybridqml._locks import process_lock
from hybridqml.backend import off_the_record

@qml.qnode(qml.device("hybridqml.aer", backend="manila"))
def tilted(angles):
    qml.RY(angles, 0)
    return qml.expval(qml.Z(0))

def work(_=None):
    line = GenericBackendV2(3, coupling_map=[[0, 1], [1, 2]], seed=0)
    routed = hq.Backend(line, shots=500, seed=0)
    wide = np.arange(256.0)  # 17 qubits, which Aer shares among its threads
    return [
        hq.solve([[2, 1], [1, 3]], [1, 0]).x[0].item(),
        hq.swap_test(wide, wide[::-1], backend=hq.Backend(lambda n: DirectAerDevice(n))).item(),
        hq.swap_test([1, 2], [2, 1], backend=routed).item(),
        hq.swap_test([1, 2], [2, 1], backend=hq.Backend("hybridqml.aer")).item(),
        tilted(np.arange(40.0)).sum().item(),
    ]

class Rows(torch.utils.data.Dataset):
    __len__, __getitem__ = lambda self: 1, lambda self, index: work()

def hold_the_locks():
    with process_lock("streams"):
        with off_the_record():
            holding.set()
            time.sleep(0.5)
        time.sleep(2)

from hybridqml.backend.aer import DirectAerDevice
expected, holding = work(), threading.Event()
threading.Thread(target=hold_the_locks).start()
holding.wait()
with multiprocessing.get_context("fork").Pool(1) as pool:
    assert pool.map_async(work, [0]).get(60) == [expected]
loader = torch.utils.data.DataLoader(
    Rows(), batch_size=None, num_workers=1, multiprocessing_context="fork", timeout=60
)
assert list(loader) == [expected] == [work()]
"""

IMPORTED_LATE = """
import multiprocessing, qiskit, qiskit_aer

def work(_):
    import hybridqml as hq
    return round(hq.swap_test([1, 2], [2, 1]).item(), 6)

qiskit_aer.AerSimulator().run(qiskit.QuantumCircuit(1)).result()
with multiprocessing.get_context("fork").Pool(1) as pool:
    assert pool.map_async(work, [0]).get(120) == [0.64]
"""

JOBLIB = """
import joblib, torch, hybridqml as hq

def overlap(backend):
    return hq.swap_test([1, 2], [2, 1], backend=backend).item()

def make_model():
    assert hq.__version__
    return torch.nn.Linear(2, 1)

def backends():
    return hq.Backend(shots=10**6, seed=0).spawn(4)

found = joblib.Parallel(2)(map(joblib.delayed(overlap), backends()))
assert found == list(map(overlap, backends())) and len(set(found)) == 4
X = torch.arange(40.0).reshape(20, 2) / 40
loss = torch.nn.MSELoss()
race = hq.compare_schedulers(make_model, loss, X, X[:, :1], steps=4, seeds=1, n_jobs=2)
assert len(race.runs) >= 3
"""


def run(program, threads=1):
    counts = {"OMP_NUM_THREADS": str(threads), "RAYON_NUM_THREADS": str(threads)}
    subprocess.run(
        [sys.executable, "-c", program], check=True, timeout=300, env=os.environ | counts
    )


@pytest.mark.slow
@pytest.mark.parametrize("threads", [1, 2])
def test_forked_workers_get_what_their_parent_gets(threads):
    run(FORKS, threads)


@pytest.mark.slow
def test_a_worker_may_be_the_first_to_import_the_package():
    run(IMPORTED_LATE)


@pytest.mark.slow
def test_a_scripts_functions_go_to_joblib():
    run(JOBLIB)


def draws(backend):
    return [hq.swap_test([1, 2], [2, 1], backend=backend).item() for _ in range(2)]


def test_spawning_follows_numpy():
    parent, twin = (hq.Backend(shots=10**9, seed=3) for _ in range(2))
    children = parent.spawn(2) + pickle.loads(pickle.dumps(parent)).spawn(1)
    family = [parent, *children, *children[0].spawn(1), *hq.Backend(shots=10**9, seed=4).spawn(1)]
    found = [draws(each) for each in family]
    assert len({value for pair in found for value in pair}) == 12
    assert found[:4] == [draws(each) for each in (twin, *twin.spawn(3))]
    assert found[0] == draws(hq.Backend(shots=10**9, seed=3))


def test_a_child_has_its_parents_settings_and_its_own_jobs():
    parent = hq.Backend(FakeManilaV2(), shots=200, mitigate=False)
    first, second = parent.spawn(2)
    hq.swap_test([1, 0], [1, 0], backend=first)
    assert (len(first.jobs), second.jobs, parent.jobs) == (1, [], [])
    assert (first.device, first.shots, first.mitigate, first.seed) == (
        parent.device,
        200,
        False,
        None,
    )
    with pytest.raises(hq.InputError, match="whole number"):
        parent.spawn(-1)
