"""Sweeps that released code left unfinished in samples/, in format version 1.

That format's names hash computed numbers, so it resumes only where those are the same to the last
bit. samples/sweep_numbers_v1.json has the numbers of the processor that made each sample.
"""

import json
import pickle
import shutil
from functools import partial

import numpy as np
import pennylane as qml
import pytest
import released
import torch
from problems import SAMPLES

import hybridqml as hq
from hybridqml.compare.circuits.task import CircuitTask
from hybridqml.compare.least_squares.training import RegressionTask
from hybridqml.compare.networks.task import NetworkTask


def regression(folder):
    return hq.compare(
        [[1, 2], [2, 1], [3, 5], [4, 3]],
        [1, 0, 4, 1],
        methods=["quantum-polyak", "line-search"],
        backend=hq.Backend(shots=1000, seed=0),
        checkpoint=folder,
    )


def two_spins(angles):
    qml.RY(angles[0], 0), qml.CNOT([0, 1]), qml.RX(angles[1], 1)
    return qml.expval(qml.Z(0) @ qml.Z(1) + 0.5 * qml.X(0))


def circuit(folder, **options):
    """Commit 31d5983 saved all of its runs but the trapezoid's."""
    energy = qml.QNode(two_spins, hq.AerDevice(), shots=100, **options)
    race = {"steps": 4, "rates": [0.3], "backend": hq.Backend(shots=200, seed=0)}
    return hq.compare_schedulers(lambda: torch.tensor([0.5, 1]), energy, checkpoint=folder, **race)


SWEEPS = {
    "sweep_v1": (RegressionTask, regression),
    "network_sweep_v1": (NetworkTask, released.race),
    "circuit_sweep_v1": (CircuitTask, circuit),
}


def with_numbers(facts, change):
    """Pass each float and array through `change`. The hash also takes in types and strides."""
    if isinstance(facts, float):
        return float(change(facts))
    if isinstance(facts, np.ndarray):
        facts[...] = change(facts)
    elif isinstance(facts, dict):
        return {key: with_numbers(value, change) for key, value in facts.items()}
    elif isinstance(facts, tuple) and str(facts[0]).startswith("torch."):  # a tensor's bytes
        kind = facts[0].removeprefix("torch.").partition("(")[0]
        numbers = facts[1].view(kind)
        return facts[0], np.array(change(numbers), kind).view(np.uint8)
    elif isinstance(facts, list | tuple):
        return type(facts)(with_numbers(each, change) for each in facts)
    return facts


def copy_sample(name, folder, monkeypatch):
    """Copy a sample, and give its task the last bits that it had where the sample was made."""
    kind, recorded = SWEEPS[name][0], json.loads((SAMPLES / "sweep_numbers_v1.json").read_text())
    try_out = kind.try_out

    def as_recorded(task):
        saved = iter(recorded[name])

        def replace(here):
            there = np.array(next(saved))
            # The signs of singular vectors depend on the processor too.
            assert np.abs(here) == pytest.approx(np.abs(there), rel=1e-5, abs=1e-6)
            return there

        return with_numbers(try_out(task), replace)

    monkeypatch.setattr(kind, "try_out", as_recorded)
    # joblib hashes a dtype by the default pickle protocol, which rose to 5 in Python 3.14.
    monkeypatch.setattr(pickle, "dumps", partial(pickle.dumps, protocol=4))
    shutil.copytree(SAMPLES / name, folder, dirs_exist_ok=True)
