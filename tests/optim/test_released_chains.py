"""Chains of schedulers take the rates that they took at commit a803ac4, and resume from there.

The layerwise rule changed with its format version 2, so its rates are those of commit 31d5983.
"""

import json
import pickle

import numpy as np
import pytest
from problems import SAMPLES
from released import CHAINS, X, Y, build, train
from torch.nn.functional import mse_loss

RATES = json.loads((SAMPLES / "chains_v1.json").read_text())
LAYERWISE_RATES = json.loads((SAMPLES / "layerwise_chains_v2.json").read_text())
pytestmark = [
    pytest.mark.parametrize("chain", CHAINS),
    pytest.mark.filterwarnings("ignore:Seems like `optimizer.step"),
]


def halfway(chain):
    return pickle.loads((SAMPLES / "chains_v1.pkl").read_bytes())[chain]


def assert_goes_on(parts, chain):
    """The layerwise rule has changed. It takes the rate that was set, and then measures its own."""
    found, expected = np.array(train(*parts, 5)), np.array(RATES[chain][5:])
    if "layerwise" in chain:
        np.testing.assert_allclose(found[1:, 0], found[:-1, 1], rtol=1e-6)
        assert mse_loss(parts[0](X), Y) < mse_loss(halfway(chain)[0][0](X), Y)
        found, expected = found[0, 0], expected[0, 0]
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_ten_steps(chain):
    expected = (RATES | LAYERWISE_RATES)[chain]
    np.testing.assert_allclose(train(*build(chain), 10), expected, rtol=1e-6)


def test_a_pickle_goes_on(chain):
    assert_goes_on(halfway(chain)[0], chain)


def test_checkpoints_go_on(chain):
    for part, state in zip(parts := build(chain), halfway(chain)[1], strict=True):
        part.load_state_dict(state)
    assert_goes_on(parts, chain)
