"""`compare_schedulers`, against plain torch loops."""

import random
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional as F

import hybridqml as hq

X, Y = hq.data.load("iris")
INPUTS, LABELS = torch.tensor(X.to_numpy(), dtype=torch.float32), torch.tensor(Y.to_numpy())


def network(dropout=0.1):
    return nn.Sequential(nn.Linear(4, 8), nn.Tanh(), nn.Dropout(dropout), nn.Linear(8, 3))


def race(make_model=network, loss_fn=F.cross_entropy, X=X, y=Y, **options):
    defaults = {"steps": 12, "rates": [0.01, 0.1], "backend": hq.Backend(shots=20_000, seed=0)}
    return hq.compare_schedulers(make_model, loss_fn, X, y, **defaults | options)


def timeless(report):
    return [replace(run, seconds=0) for run in report.runs]


def by_hand(rate, seed, schedule):
    """Train on the even rows, all at once, and return the loss on the odd ones."""
    torch.manual_seed(seed)
    model = network(0.0)
    optimizer = torch.optim.AdamW(hq.layer_groups(model), lr=rate)
    scheduler = schedule(optimizer, model)

    def loss():
        return F.cross_entropy(model(INPUTS[::2]), LABELS[::2])

    for _ in range(12):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()
        scheduler.step(*[loss] * isinstance(scheduler, hq.QuantumLayerwiseLR))
    return F.cross_entropy(model(INPUTS[1::2]), LABELS[1::2]).item(), scheduler


def test_every_figure_matches_a_plain_loop():
    data = {"X": X[::2], "y": Y[::2], "held_out": (X[1::2], Y[1::2]), "batch_size": 999}
    options = {"optimizer": torch.optim.AdamW, "seeds": 3, "backend": hq.Backend(seed=0)}
    rates = [0.01, 0.1, 1.0]
    table = race(partial(network, 0.0), rates=rates, **data, **options).table.set_index("name")
    baselines = {
        "best-constant": lambda o, _: torch.optim.lr_scheduler.ExponentialLR(o, 1.0),
        "best-cosine": lambda o, _: torch.optim.lr_scheduler.CosineAnnealingLR(o, 12),
        "best-trapezoid": lambda o, _: torch.optim.lr_scheduler.LambdaLR(
            o, lambda step: min((12 - step) / 4.8, 1)
        ),
    }
    for name, schedule in baselines.items():
        medians = {r: np.median([by_hand(r, s, schedule)[0] for s in range(3)]) for r in rates}
        assert table.held_out_loss[name] == pytest.approx(min(medians.values()), rel=1e-3)
        assert table.tuning[name].startswith(f"rate {min(medians, key=medians.get):g},")
    ours = [by_hand(1e-3, s, partial(hq.QuantumLayerwiseLR, total_steps=12)) for s in range(3)]
    row = table.loc["quantum-layerwise"]
    assert row.held_out_loss == pytest.approx(np.median([loss for loss, _ in ours]), rel=0.02)
    assert row.extra_forward_passes == sum(entry.forward_passes for entry in ours[0][1].history)
    assert table.tuning_runs.tolist() == [0, 9, 9, 9]
    assert table.forward_passes.tolist() == [12] * 4


def test_held_out_rows_are_never_trained_on():
    seen = {True: set(), False: set()}

    class Spy(nn.Linear):
        def forward(self, rows):
            seen[self.training] |= set(rows.ravel().tolist())
            return super().forward(rows)

    rows = np.arange(150.0)[:, None]
    race(lambda: Spy(1, 3), X=rows[30:], y=Y[30:], held_out=(rows[:30], Y[:30]), steps=40)
    assert seen[True] == set(range(30, 150))
    seen[True].clear()
    assert race(lambda: Spy(1, 3), X=rows, steps=40).settings["held_out_samples"] == 30
    assert len(seen[True]) == 120


def test_overfitting_shows_and_the_trapezoid_warms_up():
    models, noise = [], torch.randn(40, 1, generator=torch.Generator().manual_seed(0))

    def make_model():
        models.append(nn.Sequential(nn.Linear(4, 64), nn.Tanh(), nn.Linear(64, 1)))
        return models[-1]

    data = {"X": INPUTS[:80:4], "y": noise[:20], "held_out": (INPUTS[1:81:4], noise[20:])}
    run = race(make_model, F.mse_loss, steps=100, rates=[0.03], **data).runs[-1]
    assert run.training_loss == pytest.approx(F.mse_loss(models[-1](data["X"]), data["y"]).item())
    assert (
        run.losses[run.at_steps.index(run.best_step)] == run.best_held_out_loss == min(run.losses)
    )
    assert run.best_held_out_loss < run.held_out_loss
    rates = dict(zip(run.at_steps, run.rates, strict=True))
    assert [rates[step] / 0.03 for step in (2, 50, 100)] == pytest.approx([0.4, 1, 0.025])


def test_the_grid_grows_until_its_best_rate_is_inside():
    def gentle(outputs, targets):
        return 0.01 * F.cross_entropy(outputs, targets)

    grid = race(loss_fn=gentle, optimizer=torch.optim.SGD, rates=None).settings["grid"]
    for tried in grid.values():
        assert tried["rates"][-2] > 1
        assert np.argmin(tried["held_out_losses"]) == len(tried["rates"]) - 2


def test_diverged_runs_and_fallbacks_are_reported(tmp_path):
    options = {"optimizer": torch.optim.SGD, "rates": [1e6], "backend": hq.Backend(shots=1, seed=0)}
    report = race(lambda: nn.Linear(4, 1), F.mse_loss, y=INPUTS[:, :1], **options)
    assert report.table.status.tolist() == ["finished", *["diverged"] * 3]
    assert report.table.held_out_loss.isna().tolist() == [False, True, True, True]
    assert report.table.fallbacks[0] == report.table.measurements[0] > 0
    report.save(tmp_path)
    assert hq.Report.load(tmp_path) == report


def test_keyword_inputs_and_negative_losses():
    class Named(nn.Linear):
        def forward(self, sepals, petals):
            return {"logits": super().forward(torch.cat([sepals, petals], 1))}

    def loss_fn(outputs, targets):
        return F.cross_entropy(outputs["logits"], targets) - 5

    parts = {"sepals": INPUTS[:, :2], "petals": INPUTS[:, 2:]}
    report, plain = race(lambda: Named(4, 3), loss_fn, parts), race(lambda: nn.Linear(4, 3))
    assert report.runs[1].losses == pytest.approx(np.array(plain.runs[1].losses) - 5)
    drawn = report.plot().axes[0].lines[1].get_ydata()
    assert drawn == pytest.approx(report.runs[1].losses[1:])


def test_it_prints_nothing_and_leaves_global_generators_alone(capfd):
    def states():
        return torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()  # noqa: NPY002

    before = states()
    race()
    assert states() == before
    assert tuple(capfd.readouterr()) == ("", "")


@pytest.mark.slow
def test_processes_and_a_cluster_give_the_serial_results():
    from distributed import LocalCluster

    options = {"make_model": partial(nn.Linear, 4, 3), "seeds": 2}
    serial = timeless(race(**options))
    assert timeless(race(n_jobs=2, **options)) == serial
    local = {"n_workers": 1, "threads_per_worker": 2, "processes": False, "dashboard_address": None}
    with LocalCluster(**local) as cluster:
        assert timeless(race(cluster=cluster.scheduler_address, **options)) == serial


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [
        {"make_model": partial(network, 0.5)},
        {"loss_fn": partial(F.cross_entropy, label_smoothing=0.1)},
        {"optimizer": partial(torch.optim.Adam, betas=(0.9, 0.99))},
        {"X": X + 1},
        {"steps": 13},
    ],
)
def test_a_sweep_resumes_unless_it_has_changed(change, tmp_path):
    first = race(checkpoint=tmp_path)
    assert race(checkpoint=tmp_path).runs == first.runs  # their times too
    with pytest.warns(UserWarning, match="None of the runs"):
        changed = race(checkpoint=tmp_path, **change)
    assert timeless(changed) == timeless(race(**change))


SHARED = network()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"make_model": SHARED}, "builds a new model"),
        ({"make_model": lambda: SHARED}, "same weights twice"),
        ({"make_model": lambda: None}, "returned NoneType"),
        ({"make_model": lambda: nn.Linear(5, 3)}, "trial step failed.*shapes"),
        ({"loss_fn": partial(F.cross_entropy, reduction="none")}, "one number"),
        ({"optimizer": torch.optim.SGD(SHARED.parameters())}, "Pass its class"),
        ({"optimizer": torch.optim.Rprop}, "not proportional"),
        ({"y": Y[1:]}, "150 rows but y has 149"),
        ({"y": Y.astype(str) + "a"}, "Encode text"),
        ({"X": X.where(X < 7.8)}, "NaN .* row 131"),
        ({"held_out": 0.001}, "none to judge by"),
        ({"rates": []}, "rates is empty"),
        ({"steps": 0}, "steps must be"),
        (
            {
                "make_model": lambda: nn.Linear(4, 1),
                "loss_fn": lambda out, y: ((out - y) ** 2).mean(),
                "y": Y * 1.0,
            },
            "each output with every target",
        ),
    ],
)
def test_refusals(change, message):
    with pytest.raises(hq.InputError, match=message):
        race(**change)
