"""`QuantumOverlapLR` against optimizers that were made for circuits, at equal shots."""

import math
from collections.abc import Callable

import joblib
import numpy as np
import pennylane as qml
import torch
from pennylane import numpy as pnp

import hybridqml as hq
from benchmarks.measure import Log
from hybridqml.compare.circuits.problems import PROBLEMS, Problem
from hybridqml.compare.schedules import trapezoid
from hybridqml.optim.envelope import envelope
from hybridqml.optim.overlap.rule import _HOLD, _POWER

SEEDS, STEPS, FLOOR = range(8), 30, 1e-6
FEW_SHOTS = (
    10  # PennyLane's shot-adaptive optimizer handles each shot in Python, so gets only these
)
QNG_RATES = (0.01, 0.03, 0.1, 0.3, 1.0)


def overlap_rivals(log: Log) -> None:
    """Give each rival the shots that 30 steps of ours take, on the command's problems."""
    log.row("task", "shots", "ours", "SPSA", "shot-adaptive", *(f"QNG {r}" for r in QNG_RATES))
    for name, shots in (("h2", 1000), ("ising", 1000), ("maxcut", 1000), ("h2", FEW_SHOTS)):
        rows = joblib.Parallel(-1)(joblib.delayed(_race)(name, shots, seed) for seed in SEEDS)
        budgets, *errors = zip(*rows, strict=True)
        log.row(name, budgets[0], *(f"{np.exp(np.log(each).mean()):.2g}" for each in errors))


def _race(name: str, shots: int, seed: int) -> list[float]:
    problem = PROBLEMS[name]()
    torch.manual_seed(seed)
    first, device = problem.angles(), hq.AerDevice(seed=seed)
    energy = qml.QNode(problem.expectation, device, shots=shots)
    angles = first.clone().requires_grad_()
    optimizer, backend = torch.optim.Adam([angles]), hq.Backend(shots=max(shots, 100), seed=seed)
    scheduler = hq.QuantumOverlapLR(optimizer, energy, total_steps=STEPS, backend=backend)
    with qml.Tracker(device) as tracker:
        for _ in range(STEPS):
            optimizer.zero_grad()
            energy(angles).backward()
            optimizer.step()
            scheduler.step(angles)
    budget = tracker.totals["shots"] + sum(entry.shots for entry in scheduler.history)
    ends = [angles.detach().numpy(), _spsa(energy, first.numpy(), budget, seed)]
    is_few = shots == FEW_SHOTS
    ends.append(_shot_adaptive(problem, first.numpy(), budget, seed) if is_few else None)
    ends += [_natural_gradient(energy, first.numpy(), budget, rate) for rate in QNG_RATES]
    exact = qml.set_shots(energy, None)
    errors = (math.nan if end is None else float(exact(end)) - problem.lowest() for end in ends)
    return [budget, *(max(error, FLOOR) for error in errors)]


def _spsa(energy: qml.QNode, angles: np.ndarray, budget: int, seed: int) -> np.ndarray:
    """Spall's gains, calibrated on 25 pairs for a first step of π/5 (Kandala et al., 2017)."""
    generator = np.random.default_rng(seed)

    def gradient(at: np.ndarray, width: float) -> np.ndarray:
        signs = generator.choice([-1.0, 1.0], len(at))
        up, down = energy(np.column_stack([at + width * signs, at - width * signs]))
        return (up - down) / (2 * width) * signs

    with qml.Tracker(energy.device) as tracker:
        gain = np.pi / 5 / np.mean([abs(gradient(angles, 0.2)[0]) for _ in range(25)])
        step = 0
        while tracker.totals["shots"] < budget:
            step += 1
            angles = angles - gain / step**0.602 * gradient(angles, 0.2 / step**0.101)
    return angles


def _natural_gradient(energy: qml.QNode, first: np.ndarray, budget: int, rate: float) -> np.ndarray:
    """PennyLane's, with the block-diagonal metric, a warm-up and our decay."""
    optimizer, angles = qml.QNGOptimizer(rate, lam=0.01), pnp.array(first)

    def step(share: float) -> None:
        nonlocal angles
        now = int(share * STEPS)
        decay = envelope(now, STEPS, _HOLD, _POWER) / envelope(
            now, STEPS
        )  # in the trapezoid's place
        optimizer.stepsize = rate * trapezoid(now, STEPS) * decay
        angles = optimizer.step(energy, angles)

    _until_spent(energy.device, budget, step)
    return angles


def _shot_adaptive(problem: Problem, first: np.ndarray, budget: int, seed: int) -> np.ndarray:
    """PennyLane's, at the rate 1/L that Kübler et al. advise, with L the sum of the weights."""
    terms = zip(*problem.hamiltonian.terms(), strict=True)
    weights, words = zip(*((c, op) for c, op in terms if op.name != "Identity"), strict=True)

    def circuit(angles: np.ndarray) -> object:
        problem.gates(angles)
        return qml.expval(qml.Hamiltonian(weights, words))

    energy = qml.QNode(circuit, qml.device("default.qubit", seed=seed), shots=FEW_SHOTS)
    np.random.seed(seed)  # noqa: NPY002  (it samples the terms from the global generator)
    optimizer = qml.ShotAdaptiveOptimizer(
        FEW_SHOTS, "weighted_random_sampling", stepsize=1 / np.abs(weights).sum()
    )
    angles = pnp.array(first)
    while optimizer.total_shots_used < budget:
        angles = optimizer.step(energy, angles)
    return angles


def _until_spent(device: object, budget: int, step: Callable[[float], None]) -> None:
    with qml.Tracker(device) as tracker:
        while (spent := tracker.totals.get("shots", 0)) < budget:
            step(spent / budget)
