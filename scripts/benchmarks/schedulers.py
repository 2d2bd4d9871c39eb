"""Steps to convergence, and the cost of a step.

`steps` counts full-batch steps from zero weights, until the loss is above its optimum by a
millionth of the starting gap. On ill-conditioned data, rounding alone can move the
Barzilai–Borwein and unamplified figures by a third or more.

In `batches` the rule reads all the data at every step. Of its rivals only the line search does.
"""

import tracemalloc
from collections.abc import Callable, Sequence
from functools import partial
from itertools import product

import numpy as np
import pennylane as qml
import torch
from sklearn.preprocessing import scale
from torch import nn
from torch.nn import functional as F

import hybridqml as hq
from benchmarks.measure import Log, timed

PROBLEMS = {
    "thesis, ideal": ("thesis-ideal", {"standardize": False, "intercept": False}),
    "thesis, Iris": ("thesis-iris", {"standardize": False, "intercept": False}),
    "iris, raw": ("iris", {"standardize": False}),
    **{name: (name, {}) for name in ("iris", "diabetes", "wine", "breast-cancer", "digits")},
}
BASELINES = ["best-constant", "best-momentum", "barzilai-borwein", "craig", "conjugate-gradients"]
SAMPLED = hq.Backend(shots=20_000, seed=0)


def steps(log: Log) -> None:
    """Compare on the eight problems, with and without amplification."""
    without = "unamplified", "exact", "fallbacks", "unamplified fallbacks"
    log.row("problem", *BASELINES, "rule", "range", "circuits", "passes", *without)
    speed_ups, wins = [], 0
    for label, (name, options) in PROBLEMS.items():
        run = partial(hq.compare, *hq.data.load(name), **options)
        rule = partial(run, methods=["quantum-polyak"], seeds=5, max_steps=20_000)
        classical = run(methods=BASELINES).table.steps.tolist()
        ours = rule(backend=SAMPLED).table.to_dict("records")[0]
        plain = rule(backend=SAMPLED, max_passes=1).table.to_dict("records")[0]
        others = plain["steps"], rule().runs[0].steps, ours["fallbacks"], plain["fallbacks"]
        cost = f"{ours['fewest_steps']}–{ours['most_steps']}", ours["circuits"], ours["passes"]
        log.row(label, *classical, ours["steps"], *cost, *others)
        speed_ups.append(classical[0] / ours["steps"])
        wins += ours["steps"] < min(classical[1:3])
    log.figure("Smallest speed-up over the best constant rate", min(speed_ups), at_least=4)
    log.figure("Geometric mean", np.exp(np.log(speed_ups).mean()), at_least=25)
    log.figure("Problems won against both momentum and Barzilai–Borwein", wins, at_least=8)


def step_cost(log: Log) -> None:
    """Time a measured step against one trivial call of a stock device."""

    @qml.qnode(qml.device("qiskit.aer", wires=1), shots=1024)
    def trivial() -> object:
        qml.Hadamard(0)
        return qml.probs(wires=0)

    stock = timed(trivial, 21)[0]
    log.figure("A trivial stock QNode call, ms", 1000 * stock)
    rules = {
        "QuantumPolyakLR": hq.QuantumPolyakLR,
        "QuantumAdaptiveLR": partial(hq.QuantumAdaptiveLR, every=1),
    }
    for (name, rule), size in product(rules.items(), (4, 16)):
        torch.manual_seed(0)
        X, y, model = (
            torch.randn(200, size - 1) * torch.logspace(0, -1, size - 1),
            torch.randn(200, 1),
            nn.Linear(size - 1, 1),
        )
        optimizer = torch.optim.SGD(model.parameters(), lr=0.05)
        scheduler = rule(optimizer, hq.LeastSquares(X, y), backend=SAMPLED)
        seconds = timed(partial(_step, model, F.mse_loss, X, y, optimizer, scheduler), 21)[0]
        assert len(scheduler.history) == 21
        log.figure(f"{name}, {size} parameters, ms", 1000 * seconds, at_most=500 * stock)


def batches(log: Log) -> None:
    """Train on batches of 16, and tune the baselines for the steps that the rule took."""
    for name in ("iris", "wine"):
        run = partial(hq.compare, *hq.data.load(name), batch_size=16, seeds=5, backend=SAMPLED)
        ours = run(methods=["quantum-polyak"], max_steps=2000).table.iloc[0]
        log.figure(
            f"{name}: median steps ({ours.fewest_steps}–{ours.most_steps})", ours.steps, at_most=500
        )
        log.figure(f"{name}: fallbacks among them", ours.fallbacks)
        for method in ("best-constant", "cosine", "best-momentum", "adam", "line-search"):
            runs = run(methods=[method], max_steps=int(ours.steps)).runs
            log.figure(
                f"{name}: gap of {method} by then", np.median([each.gaps[-1] for each in runs])
            )


def models(log: Log) -> None:
    """Train logistic regression and a small MLP with `GaussNewton`, in exact mode."""
    X, y = _standardised("breast-cancer")
    logistic = partial(
        _losses, _zero_linear, F.binary_cross_entropy_with_logits, X, y[:, None].double()
    )
    ours = logistic(100, momentum=0.9)
    best = min(logistic(3000, rate=3.0, momentum=0.9))

    def steps_of(losses: np.ndarray) -> float:
        reached = np.flatnonzero(losses - best <= 1e-6 * (np.log(2) - best))
        return reached[0] + 1 if len(reached) else np.inf

    def logistic_steps(count: int, **settings: float) -> float:
        return steps_of(logistic(count, **settings))

    print("Logistic regression: steps")
    constant = _tuned(log, "constant", partial(logistic_steps, 300), rate=np.geomspace(4, 64, 81))
    grid = {"rate": np.geomspace(0.5, 32, 13), "momentum": (0.6, 0.7, 0.8, 0.85, 0.9)}
    _tuned(log, "momentum", partial(logistic_steps, 100), **grid)
    grid = {"rate": np.geomspace(0.05, 12.8, 9), "momentum": (0.6, 0.7, 0.8, 0.85, 0.9, 0.95)}
    _tuned(log, "Adam", partial(logistic_steps, 300, adam=True), **grid)
    quasi_newton = _lbfgs_losses(
        _zero_linear, F.binary_cross_entropy_with_logits, X, y[:, None].double()
    )
    log.figure("L-BFGS", steps_of(quasi_newton))
    log.figure("The rule", steps_of(ours), at_most=constant / 3)

    iris, first_order = _standardised("iris"), partial(_losses, count=100)

    def mlp_loss(train: Callable = first_order, **settings: float) -> float:
        builds = (partial(_mlp, seed) for seed in range(3))
        return np.median([train(each, F.cross_entropy, *iris, **settings)[-1] for each in builds])

    print("4-6-3 MLP on iris: loss after 100 steps")
    momenta = (0.6, 0.7, 0.8, 0.85, 0.9, 0.95)
    _tuned(log, "constant", mlp_loss, rate=np.geomspace(0.1, 10, 17))
    _tuned(log, "momentum", mlp_loss, rate=np.geomspace(0.1, 10, 9), momentum=momenta)
    adam = partial(mlp_loss, adam=True)
    _tuned(log, "Adam", adam, rate=np.geomspace(0.03, 3, 9), momentum=momenta)
    log.figure("L-BFGS", mlp_loss(_lbfgs_losses))
    log.figure("The rule", mlp_loss(momentum=0.9))


def _tuned(log: Log, name: str, score: Callable[..., float], **axes: Sequence[float]) -> float:
    """Return the lowest score on a grid. A winner at an end of an axis misses its target."""
    grid = [dict(zip(axes, values, strict=True)) for values in product(*axes.values())]
    scores = [score(**settings) for settings in grid]
    log.figure(f"The best {name}", np.nanmin(scores))
    for axis, value in grid[np.nanargmin(scores)].items():
        log.figure(f"  its {axis}", value, at_least=axes[axis][1], at_most=axes[axis][-2])
    return np.nanmin(scores)


def rows(log: Log) -> None:
    """Reduce a hundred thousand rows, and a million."""
    data, seconds, peaks = (
        torch.randn(10**6, 21, generator=torch.Generator().manual_seed(0)),
        [],
        [],
    )
    for count in (10**5, 10**6):
        reduce = partial(hq.LeastSquares, data[:count, :20], data[:count, 20])
        seconds.append(timed(reduce, 5)[0])
        tracemalloc.start()
        reduce()
        peaks.append(tracemalloc.get_traced_memory()[1] / 2**20)
        tracemalloc.stop()
    log.figure("A million rows of 20 columns, s", seconds[1])
    log.figure("As a multiple of 100,000", seconds[1] / seconds[0], at_most=12)
    log.figure(f"Extra MiB ({peaks[0]:.2f} for 100,000)", peaks[1], at_most=1.2 * peaks[0])


def _standardised(name: str) -> tuple[torch.Tensor, torch.Tensor]:
    X, y = hq.data.load(name)
    return torch.tensor(scale(X)), torch.tensor(y.to_numpy())


def _zero_linear() -> nn.Module:
    model = nn.Linear(30, 1).double()
    nn.utils.vector_to_parameters(torch.zeros(31).double(), model.parameters())
    return model


def _mlp(seed: int) -> nn.Module:
    torch.manual_seed(seed)
    return nn.Sequential(nn.Linear(4, 6), nn.Tanh(), nn.Linear(6, 3)).double()


def _step(
    model: nn.Module,
    loss_fn: Callable,
    X: torch.Tensor,
    y: torch.Tensor,
    optimizer: torch.optim.Optimizer,
    scheduler: object,
) -> None:
    optimizer.zero_grad()
    loss_fn(model(X), y).backward()
    optimizer.step()
    if scheduler:
        scheduler.step()


def _losses(
    build: Callable[[], nn.Module],
    loss_fn: Callable,
    X: torch.Tensor,
    y: torch.Tensor,
    count: int,
    rate: float | None = None,
    momentum: float = 0,
    adam: bool = False,
) -> np.ndarray:
    """Return the loss with its weight decay after each step. Without a rate, the rule sets it."""
    model, losses = build(), []
    kind = torch.optim.Adam if adam else torch.optim.SGD
    inertia = {"betas": (momentum, 0.999)} if adam else {"momentum": momentum}
    optimizer = kind(model.parameters(), lr=rate or 0.01, weight_decay=1e-3, **inertia)
    scheduler = (
        None if rate else hq.QuantumPolyakLR(optimizer, hq.GaussNewton(model, loss_fn, X, y))
    )
    for _ in range(count):
        _step(model, loss_fn, X, y, optimizer, scheduler)
        losses.append(_penalised(model, loss_fn, X, y).item())
    if scheduler:
        print(f"({sum(entry.fallback for entry in scheduler.history)} of {count} steps fell back)")
    return np.array(losses)


def _lbfgs_losses(
    build: Callable[[], nn.Module], loss_fn: Callable, X: torch.Tensor, y: torch.Tensor
) -> np.ndarray:
    """Return the same after each of 100 iterations of L-BFGS, which also uses curvature."""
    model, losses = build(), []
    optimizer = torch.optim.LBFGS(
        model.parameters(), max_iter=1, max_eval=25, line_search_fn="strong_wolfe"
    )

    def closure() -> torch.Tensor:
        optimizer.zero_grad()
        (loss := _penalised(model, loss_fn, X, y)).backward()
        return loss.detach()

    for _ in range(100):
        optimizer.step(closure)
        losses.append(_penalised(model, loss_fn, X, y).item())
    return np.array(losses)


def _penalised(
    model: nn.Module, loss_fn: Callable, X: torch.Tensor, y: torch.Tensor
) -> torch.Tensor:
    penalty = nn.utils.parameters_to_vector(model.parameters()).square().sum() * 1e-3 / 2
    return loss_fn(model(X), y) + penalty
