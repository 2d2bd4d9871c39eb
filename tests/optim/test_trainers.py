"""Real runs under each trainer must give the rates of a plain loop."""

import json
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest
import torch
from problems import regression, state_of, take_step, zero_model
from torch.nn.functional import mse_loss

import hybridqml as hq

X, Y, _ = regression("iris")
STEPS = 4
LOADER = torch.utils.data.DataLoader(torch.utils.data.TensorDataset(X, Y), batch_size=len(X))
RULES = {
    "polyak": hq.QuantumPolyakLR,
    "adaptive": partial(hq.QuantumAdaptiveLR, every=2),
    "layerwise": partial(hq.QuantumLayerwiseLR, every=2),
    "overlap": partial(hq.QuantumOverlapLR, every=2),
}


def arguments(rule, model):
    subjects = {"layerwise": {"model": model}, "overlap": {"circuit": state_of(model)}}
    subject = subjects.get(rule, {"problem": hq.LeastSquares(X, Y)})
    return subject | {"backend": hq.Backend(shots=20_000, seed=0)}


def closure_for(rule, model):
    return [lambda: mse_loss(model(X), Y)] if rule == "layerwise" else []


def build(rule, model):
    optimizer = torch.optim.SGD(model.parameters(), lr=0.05, momentum=0.5)
    return optimizer, RULES[rule](optimizer, **arguments(rule, model))


def plain(rule):
    model = zero_model(4)
    optimizer, scheduler = build(rule, model)
    for _ in range(STEPS):
        take_step(model, optimizer, None, X, Y)
        scheduler.step(*closure_for(rule, model))
    return model, scheduler


def lightning(rule, folder):
    import lightning as L

    class Regression(L.LightningModule):
        def __init__(self):
            super().__init__()
            self.layer = zero_model(4)

        def training_step(self, batch):
            return mse_loss(self.layer(batch[0]), batch[1])

        def configure_optimizers(self):
            optimizer, self.scheduler = build(rule, self.layer)
            return [optimizer], [{"scheduler": self.scheduler, "interval": "step"}]

    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    first = L.Trainer(max_epochs=2, accelerator="cpu", **quiet)
    first.fit(Regression(), LOADER)
    first.save_checkpoint(folder / "half.ckpt")
    module, second = Regression(), L.Trainer(max_epochs=STEPS, accelerator="cpu", **quiet)
    second.fit(module, LOADER, ckpt_path=folder / "half.ckpt")
    return module.layer, module.scheduler


def accelerate(rule, folder):
    from accelerate import Accelerator

    accelerator, model = Accelerator(cpu=True), zero_model(4)
    model, optimizer, scheduler = accelerator.prepare(model, *build(rule, model))
    for _ in range(STEPS):
        optimizer.zero_grad()
        accelerator.backward(mse_loss(model(X), Y))
        optimizer.step()
        scheduler.step(*closure_for(rule, model))
        accelerator.save_state(folder)
        accelerator.load_state(folder)
    return model, scheduler.scheduler


def skorch(rule, folder):
    from skorch import NeuralNetRegressor
    from skorch.callbacks import LRScheduler

    policy, options = (
        getattr(RULES[rule], "func", RULES[rule]),
        getattr(RULES[rule], "keywords", {}),
    )
    model = zero_model(4)
    callback = LRScheduler(policy, step_every="batch", **arguments(rule, model), **options)
    net = NeuralNetRegressor(
        model,
        lr=0.05,
        optimizer__momentum=0.5,
        max_epochs=STEPS,
        batch_size=-1,
        train_split=None,
        callbacks=[callback],
        verbose=0,
    )
    return net.fit(X, Y).module_, callback.lr_scheduler_


def ignite(rule, folder):
    from ignite.engine import Events, create_supervised_trainer
    from ignite.handlers import LRScheduler

    model = zero_model(4)
    optimizer, scheduler = build(rule, model)
    trainer = create_supervised_trainer(model, optimizer, mse_loss)
    if rule in ("layerwise", "overlap"):
        trainer.on(Events.ITERATION_COMPLETED)(lambda: scheduler.step(*closure_for(rule, model)))
    else:
        trainer.add_event_handler(Events.ITERATION_STARTED, LRScheduler(scheduler))
    trainer.run(LOADER, max_epochs=STEPS)
    return model, scheduler


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("trainer", [lightning, accelerate, skorch, ignite])
def test_trainer(trainer, rule, tmp_path):
    (model, scheduler), (expected_model, expected) = trainer(rule, tmp_path), plain(rule)
    found, wanted = (each.history.to_frame().drop(columns="step") for each in (scheduler, expected))
    assert found.equals(wanted)
    assert len(found) >= 2
    assert torch.equal(model.weight, expected_model.weight)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_lightning_logs_each_step_once():
    import lightning as L

    class Counted(L.LightningModule):
        def __init__(self):
            super().__init__()
            self.layer = zero_model(4)
            self.seen = {"rows": 0}

        def training_step(self, rows):
            self.log("steps", 1.0, on_step=False, on_epoch=True, reduce_fx="sum", batch_size=1)
            self.seen["rows"] += len(rows)
            return mse_loss(self.layer(X[rows]), Y[rows])

        def configure_optimizers(self):
            optimizer, scheduler = build("layerwise", self.layer)
            return [optimizer], [{"scheduler": scheduler, "interval": "step"}]

    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = L.Trainer(max_epochs=1, accelerator="cpu", enable_model_summary=False, **quiet)
    trainer.fit(module := Counted(), torch.utils.data.DataLoader(range(96), batch_size=16))
    assert trainer.callback_metrics["steps"] == 6
    assert module.seen["rows"] == 96


@pytest.mark.slow
def test_two_gloo_processes_measure_once_and_stay_identical(tmp_path):
    script = Path(__file__).parent / "replica.py"
    ranks = [subprocess.Popen([sys.executable, script, str(rank), tmp_path]) for rank in (0, 1)]
    try:
        assert [rank.wait(timeout=180) for rank in ranks] == [0, 0]
    finally:
        for rank in ranks:
            rank.kill()
    first, second = (json.loads((tmp_path / f"{rank}.json").read_text()) for rank in (0, 1))
    for rule in ("QuantumPolyakLR", "QuantumAdaptiveLR", "GaussNewton", "QuantumLayerwiseLR"):
        circuits = sum(entry["circuits"] for entry in first[rule]["state"]["history"])
        assert (first[rule].pop("runs"), second[rule].pop("runs")) == (circuits, 0)
        assert first[rule] == second[rule]
        assert len(first[rule]["state"]["history"]) == 5
    assert "sharded" in first["sharded"]
