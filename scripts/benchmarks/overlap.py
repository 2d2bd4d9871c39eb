"""`QuantumOverlapLR` against Adam on a grid of rates, Prodigy, and its twin without a test.

All runs of a task are rows of one batch, so that a step of them all is one job. Results are kept
in the output folder, and a second call goes on from them.
"""

import json
import math
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from itertools import product

import joblib
import numpy as np
import pennylane as qml
import torch
from prodigyopt import Prodigy
from torch.optim.lr_scheduler import CosineAnnealingLR, LambdaLR

import hybridqml as hq
from benchmarks import circuit_tasks as tasks
from benchmarks.measure import Log
from hybridqml.compare.schedules import trapezoid
from hybridqml.optim.geometry import overlaps

SEEDS, SHOTS, FLOOR = 8, 1000, 1e-6
RATES, BEYOND = (0.003, 0.01, 0.03, 0.1, 0.3), {0.003: 0.001, 0.3: 1.0, 1.0: 3.0}
SHAPES = {
    "constant": lambda step, steps: 1.0,
    "cosine": lambda step, steps: (1 + math.cos(math.pi * step / steps)) / 2,
    "trapezoid": trapezoid,
}
CHEMICAL_ACCURACY = 1.6e-3


def overlap(log: Log) -> None:
    """Race for 100 steps, exact and with shots."""
    everything = [*tasks.SEEN, *tasks.HELD_OUT]
    groups = {"All": everything, "Used to choose the rule": tasks.SEEN, "Held out": tasks.HELD_OUT}
    found = _races(log, [*everything, tasks.idle_gates], 100, (None, SHOTS))
    for shots in (None, SHOTS):
        log.row(f"shots={shots}", "ours", "extended", "best of 15", "Adam 0.1", "Prodigy", "twin")
        for (name, _, each), errors in found.items():
            if each == shots:
                log.row(
                    name, *(f"{errors[key]:.3g}" for key in ("ours", *_RIVALS)), errors["winner"]
                )
        for title, group in groups.items():
            for rival, target in zip(_RIVALS, (math.inf, 1.1, 1, math.inf, math.inf), strict=True):
                ratios = _ratios(found, group, 100, shots, rival)
                log.ratios(f"{title}, over {rival}", ratios, at_most=target)
    log.figure("Fallbacks", sum(errors["fallbacks"] for errors in found.values()))


def overlap_lengths(log: Log) -> None:
    """Race for 30 steps and for 300. The long race with shots takes about an hour."""
    everything = [*tasks.SEEN, *tasks.HELD_OUT]
    for steps, shots in product((30, 300), (None, SHOTS)):
        ratios = _ratios(_races(log, everything, steps, [shots]), everything, steps, shots, "best")
        log.ratios(f"{steps} steps, shots={shots}, over the best of 15", ratios, at_most=1.5)
    for (name, *_), errors in _races(log, [tasks.h2, tasks.h3], 30, [None]).items():
        log.figure(f"{name} after 30 exact steps", errors["ours"], at_most=CHEMICAL_ACCURACY)


_RIVALS = ("extended", "best", "0.1 trapezoid", "Prodigy", "twin")


def _ratios(found: dict, group: Sequence, steps: int, shots: int | None, rival: str) -> list[float]:
    races = (found[task.__name__, steps, shots] for task in group)
    return [errors["ours"] / errors[rival] for errors in races]


def _races(
    log: Log, group: Sequence, steps: int, modes: Sequence[int | None], seeds: int = SEEDS
) -> dict:
    keys = [(task.__name__, steps, shots) for shots in modes for task in group]
    found = joblib.Parallel(-1)(joblib.delayed(_kept)(log, *key, seeds) for key in keys)
    return dict(zip(keys, found, strict=True))


def _kept(log: Log, name: str, steps: int, shots: int | None, seeds: int) -> dict:
    errors = {}
    for side in (race_rivals, race_ours):  # kept apart, so that a new rule leaves the rivals' valid
        path = log.out / f"overlap-{seeds}" / side.__name__ / f"{name}-{steps}-{shots}.json"
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(json.dumps(side(getattr(tasks, name)(), steps, shots, seeds)))
        errors |= json.loads(path.read_text())
    return errors


def _is_full(steps: int, seeds: int) -> bool:
    """Whether the twin and Prodigy take part, and the grid grows."""
    return steps == 100 and seeds == SEEDS


def race_ours(problem: tasks.Problem, steps: int, shots: int | None, seeds: int) -> dict:
    """Return the rule's error and its twin's, as geometric means over the seeds."""
    kinds = {"ours": hq.QuantumOverlapLR} | ({"twin": _Twin} if _is_full(steps, seeds) else {})
    ours = {name: partial(_measured, kind, problem, shots) for name, kind in kinds.items()}
    return _train(problem, steps, shots, seeds, ours, "hybridqml.aer")


def race_rivals(problem: tasks.Problem, steps: int, shots: int | None, seeds: int) -> dict:
    """Return each rival's error, as the geometric mean over the seeds."""
    is_full = _is_full(steps, seeds)
    # An exact gradient is the same on any device, and backpropagation is far quicker.
    rivals = partial(
        _train, problem, steps, shots, seeds, device="hybridqml.aer" if shots else "default.qubit"
    )
    adams = {f"{rate} {shape}": partial(_adam, rate, shape) for rate in RATES for shape in SHAPES}
    errors = rivals(adams | ({"Prodigy": _prodigy} if is_full else {}))
    tried = list(adams)
    errors["best"] = errors[winner := min(tried, key=errors.get)]
    while (
        is_full and (rate := BEYOND.get(float(winner.split()[0]))) and f"{rate} cosine" not in tried
    ):
        more = {f"{rate} {shape}": partial(_adam, rate, shape) for shape in SHAPES}
        errors, tried = rivals(more) | errors, [*tried, *more]
        winner = min(tried, key=errors.get)
    return errors | {"extended": errors[winner], "winner": winner}


def _train(
    problem: tasks.Problem,
    steps: int,
    shots: int | None,
    seeds: int,
    methods: dict[str, Callable],
    device: str,
) -> dict:
    circuit = qnode_of(problem, device, shots)
    runs = [(make, seed) for make in methods.values() for seed in range(seeds)]
    weights = [torch.tensor(problem.start(seed), requires_grad=True) for _, seed in runs]
    drivers = [make(w, steps, seed) for w, (make, seed) in zip(weights, runs, strict=True)]
    generator = np.random.default_rng(0)
    for _ in range(steps):
        rows = None
        if problem.data:
            rows = generator.integers(len(problem.data[1]), size=(seeds, tasks.BATCH))
            rows = np.tile(rows, (len(methods), 1))
        _losses(problem, circuit, torch.stack(weights), rows).sum().backward()
        for index, (optimizer, scheduler) in enumerate(drivers):
            optimizer.step()
            data = [] if rows is None else [problem.data[0][rows[index]]]
            is_ours = isinstance(scheduler, hq.QuantumOverlapLR)
            with warnings.catch_warnings(action="ignore"):  # fallbacks are counted
                scheduler.step(*[weights[index], *data] * is_ours)
            optimizer.zero_grad()
    means = np.exp(
        np.log(final_errors(problem, torch.stack(weights))).reshape(len(methods), -1).mean(1)
    )
    histories = (getattr(scheduler, "history", []) for _, scheduler in drivers[:seeds])
    fallbacks = sum(entry.fallback for history in histories for entry in history)
    return dict(zip(methods, means.tolist(), strict=True)) | {"fallbacks": fallbacks}


def qnode_of(problem: tasks.Problem, device: str, shots: int | None) -> qml.QNode:
    """Return the problem's expectation."""

    def expectation(*arguments: object) -> object:
        problem.gates(*arguments)
        return qml.expval(problem.observable)

    qnode = qml.QNode(expectation, qml.device(device, seed=0), shots=shots)
    if device != "default.qubit":
        return qnode
    # Its IsingXY fails on a batch of torch's angles.
    return qml.transforms.decompose(qnode, stopping_condition=lambda op: op.name != "IsingXY")


@torch.no_grad()
def final_errors(problem: tasks.Problem, weights: torch.Tensor) -> np.ndarray:
    """Return the exact error of each row of weights."""
    rows = problem.data and np.tile(np.arange(len(problem.data[1])), (len(weights), 1))
    losses = _losses(problem, qnode_of(problem, "default.qubit", None), weights, rows)
    return np.maximum(losses.numpy() - problem.floor(), FLOOR)


def _losses(
    problem: tasks.Problem, circuit: qml.QNode, weights: torch.Tensor, rows: np.ndarray | None
) -> torch.Tensor:
    if rows is None:
        return circuit(weights)
    inputs, labels = (torch.tensor(part[rows]) for part in problem.data)
    outputs = circuit(weights.repeat_interleave(rows.shape[1], 0), inputs.flatten(0, 1))
    return (outputs.view_as(labels) - labels).square().mean(dim=1)


class _Twin(hq.QuantumOverlapLR):
    """The same rule, with the angle guessed from the gates' changes."""

    def _angle(self, before: overlaps.Rows, after: overlaps.Rows) -> overlaps.Angle:
        guess = min(overlaps.guess(before, after), math.pi / 2)
        return overlaps.Angle(math.sin(guess) ** 2, 0.0, "guess", 0, 0)


def _measured(
    kind: type,
    problem: tasks.Problem,
    shots: int | None,
    weights: torch.Tensor,
    steps: int,
    seed: int,
) -> tuple:
    optimizer, backend = torch.optim.Adam([weights]), hq.Backend(shots=shots, seed=seed)
    circuit = qnode_of(problem, "hybridqml.aer", shots)
    return optimizer, kind(optimizer, circuit, total_steps=steps, backend=backend)


def _adam(rate: float, shape: str, weights: torch.Tensor, steps: int, seed: int) -> tuple:
    optimizer = torch.optim.Adam([weights], rate)
    return optimizer, LambdaLR(optimizer, partial(SHAPES[shape], steps=steps))


def _prodigy(weights: torch.Tensor, steps: int, seed: int) -> tuple:
    optimizer = Prodigy([weights], lr=1.0)
    return optimizer, CosineAnnealingLR(optimizer, steps)
