"""A measurement of `QuantumLayerwiseLR` leaves all of training as it was, bit for bit."""

import copy
import random

import numpy as np
import pytest
import torch
from networks import DIGITS, LABELS, mlp, train
from torch import nn
from torch.nn import functional as F
from torch.nn.utils.parametrizations import spectral_norm

import hybridqml as hq


def everything(model, optimizer):
    state = {
        "weights and buffers": model.state_dict(),
        "gradients": [tensor.grad for tensor in model.parameters()],
        "flags": [(tensor.requires_grad, tensor.data_ptr()) for tensor in model.parameters()],
        "hooks": [len(model._forward_hooks), len(nn.modules.module._global_forward_pre_hooks)],
        "optimizer": optimizer.state_dict()["state"],
        "torch": torch.get_rng_state(),
        "numpy": np.random.get_state()[1:3],  # noqa: NPY002
        "python": random.getstate()[1],
    }
    return copy.deepcopy(state)


@pytest.mark.slow
@pytest.mark.parametrize("use_model", [True, False])
@pytest.mark.parametrize("failure", [None, RuntimeError, KeyboardInterrupt])
@pytest.mark.parametrize("failing_call", [1, 4])
def test_no_trace(use_model, failure, failing_call):
    model = mlp(nn.BatchNorm1d(32), nn.Dropout(0.3), spectral_norm(nn.Linear(32, 32)))
    optimizer = torch.optim.AdamW(hq.layer_groups(model))
    scheduler = hq.QuantumLayerwiseLR(optimizer, model if use_model else None, every=1)
    train(model, scheduler, steps=3)
    train(model, optimizer, steps=1)
    calls = []

    def closure():
        calls.append((random.random(), np.random.rand(), torch.rand(1).item()))  # noqa: NPY002
        optimizer.zero_grad(set_to_none=False)
        (loss := F.cross_entropy(model(DIGITS[:64]), LABELS[:64])).backward()
        if failure and len(calls) == failing_call:
            raise failure
        return loss

    before, state, rates = (
        everything(model, optimizer),
        scheduler.state_dict(),
        optimizer.state_dict(),
    )
    if failure:
        with pytest.raises(failure):
            scheduler.step(closure)
        assert scheduler.state_dict() == state
        assert optimizer.state_dict()["param_groups"] == rates["param_groups"]
    else:
        scheduler.step(closure)
        assert len(scheduler.history) == 4
    torch.testing.assert_close(everything(model, optimizer), before, rtol=0, atol=0)
    assert len(set(calls)) == 1
    assert train(model, scheduler, steps=20) < 2


def test_replaying_its_rates_gives_the_same_weights():
    def run(rates=None):
        model, used = mlp(nn.BatchNorm1d(32), nn.Dropout(0.3)), []
        optimizer = torch.optim.Adam(hq.layer_groups(model), lr=1e-5)
        driver = optimizer if rates else hq.QuantumLayerwiseLR(optimizer, model)

        def set_or_note(*_):
            for group, rate in zip(
                optimizer.param_groups, rates[len(used)] if rates else (), strict=False
            ):
                group["lr"] = rate
            used.append([group["lr"] for group in optimizer.param_groups])

        optimizer.register_step_pre_hook(set_or_note)
        train(model, driver, steps=30)
        return model.state_dict(), used

    measured, rates = run()
    torch.testing.assert_close(run(rates)[0], measured, rtol=0, atol=0)
