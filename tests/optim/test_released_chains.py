"""Chains of schedulers take the rates that they took at commit a803ac4, and resume from there."""

import json
import pickle

import numpy as np
import pytest
from problems import SAMPLES
from released import CHAINS, build, train

RATES = json.loads((SAMPLES / "chains_v1.json").read_text())
pytestmark = [
    pytest.mark.parametrize("chain", CHAINS),
    pytest.mark.filterwarnings("ignore:Seems like `optimizer.step"),
]


def halfway(chain):
    return pickle.loads((SAMPLES / "chains_v1.pkl").read_bytes())[chain]


def test_ten_steps(chain):
    np.testing.assert_allclose(train(*build(chain), 10), RATES[chain], rtol=1e-6)


def test_a_pickle_goes_on(chain):
    np.testing.assert_allclose(train(*halfway(chain)[0], 5), RATES[chain][5:], rtol=1e-6)


def test_checkpoints_go_on(chain):
    for part, state in zip(parts := build(chain), halfway(chain)[1], strict=True):
        part.load_state_dict(state)
    np.testing.assert_allclose(train(*parts, 5), RATES[chain][5:], rtol=1e-6)
