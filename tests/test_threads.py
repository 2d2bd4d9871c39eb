"""PennyLane's stack of tapes is global, so calls from several threads could deadlock or mix."""

import subprocess
import sys

import pytest

PROGRAM = """
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pennylane as qml
import torch

import hybridqml as hq


def scheduled(k):
    w = torch.ones(2, requires_grad=True)
    optimizer = torch.optim.Adam([w])
    scheduler = hq.QuantumLayerwiseLR(optimizer)
    (k * w.square().sum()).backward()
    optimizer.step()
    scheduler.step(lambda: k * w.square().sum())
    return scheduler.get_last_lr()


TRAINER = hq.GroverTrainer(hq.BinaryNetwork([2, 1]))
CALLS = [
    lambda k: hq.solve([[2, 1], [1, 3 + k]], [1, 0]).x,
    lambda k: hq.lstsq([[1, 0], [1, 1], [1, k]], [1, 2, 6]).x,
    lambda k: hq.solve([[2, 1], [1, 3]], [1, k], tol=0.1).resources.gates,
    lambda k: hq.QuantumPCA().fit_covariance(np.diag([k + 1, 1])).explained_variance_,
    lambda k: TRAINER.probabilities([[0, 1]], [k % 2], min_correct=1),
    scheduled,
]
jobs = [(call, k) for k in range(1, 5) for call in CALLS]
expected = [call(k) for call, k in jobs]
sys.setswitchinterval(1e-5)
found = ThreadPoolExecutor(4).map(lambda job: job[0](job[1]), jobs)
for one, other in zip(found, expected):
    np.testing.assert_allclose(one, other, atol=1e-12)
assert not qml.QueuingManager.recording()
"""


@pytest.mark.slow
def test_threads_get_what_a_serial_run_gets():
    subprocess.run([sys.executable, "-c", PROGRAM], check=True, timeout=300)
