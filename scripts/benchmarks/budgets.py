"""`hq.minimize` against tuned rates at equal shots, and on molecules."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pennylane as qml
import torch

import hybridqml as hq
from benchmarks import circuit_tasks as tasks
from benchmarks.circuit_tasks import Problem
from benchmarks.later_circuits import LATER
from benchmarks.measure import Log, timed
from benchmarks.tuned_rates import best_of_grid, budget_of, errors_of, losses_of, qnode_of

SEEDS, CHEMICAL_ACCURACY = 12, 1.6e-3
RUNS = {(30, 100): 1.25, (100, 1000): 1.0}  # steps and shots, and the target
# The rule was chosen among variants on these.
CHOSEN_ON = (
    *(tasks.h2, tasks.h3, tasks.ising, tasks.heisenberg, tasks.hubbard, tasks.couplings),
    *(tasks.schwinger, tasks.frustrated_ring, tasks.xxz_ring, tasks.cluster_chain),
    *(tasks.maxcut, tasks.heavy_maxcut, tasks.partition, tasks.vertex_cover),
)
GROUPED = {"grouping": "commuting", "allocation": "variance"}
# Simulating HHL takes twice as long as the rest of a step.
TWIN = {"solver": "classical"}


def budget_chosen(log: Log) -> None:
    """Race on the circuits that the rule was chosen on."""
    _race(log, CHOSEN_ON, {"ours": TWIN}, with_aids=False)


def budget_later(log: Log) -> None:
    """Race on the later circuits, with HHL, without it, and without overlap tests too."""
    _race(log, LATER, {"ours": {}, "twin": TWIN, "G = D": TWIN | {"tests": 0}}, with_aids=True)


def budget_noise(log: Log) -> None:
    """Race under Torino's noise, judged by the exact noisy energy."""
    noisy = {"backend": "torino"}
    for make in (tasks.schwinger, tasks.frustrated_ring):
        problem = make()
        setting, rival = best_of_grid(problem, 100, 1000, SEEDS, **noisy)
        ours = _runs(problem, budget_of(problem, 100, 1000), 100, TWIN, **noisy)[0]
        log.row(make.__name__, *(f"{np.median(e):.4g}" for e in (ours, rival)), setting)
        log.figure("  ours over the grid's", np.median(ours) / np.median(rival), at_most=1)


def budget_h4(log: Log) -> None:
    """Reach chemical accuracy on H₄."""
    chain = qml.qchem.Molecule(["H"] * 4, np.outer(range(4), [0, 0, 1.9]))
    problem = tasks.molecule_problem(chain, electrons=4)
    _variances(log, problem)
    seconds, (errors, _) = timed(partial(_runs, problem, 14_000_000, 100, {}, **GROUPED))
    log.figure("Median error from 14 million shots", np.median(errors), at_most=CHEMICAL_ACCURACY)
    log.figure("  seconds a run", seconds / SEEDS, at_most=60)
    _least_budget(log, problem, 7_000_000)


def budget_lih(log: Log) -> None:
    """Reach chemical accuracy on LiH."""
    molecule = qml.qchem.Molecule(["Li", "H"], np.array([[0, 0, 0], [0, 0, 3.0]]))
    problem = tasks.molecule_problem(molecule, active_electrons=2, active_orbitals=5)
    _variances(log, problem)
    _least_budget(log, problem, 1_750_000)


def budget_cost(log: Log) -> None:
    """Set a step's cost at 500 angles beside its gradient's."""

    @qml.qnode(device := hq.Device(seed=0), shots=1000)
    def energy(angles: torch.Tensor) -> Any:
        qml.BasicEntanglerLayers(angles, range(10), rotation=qml.RY)
        return qml.expval(qml.Z(0) + qml.X(0))

    angles = torch.linspace(0, 9, 500).reshape(50, 10).requires_grad_()
    optimizer = hq.QuantumNaturalGradient([angles], energy, total_steps=20)
    gradients, steps = [], []
    with qml.Tracker(device) as tracker:
        energy(angles).backward()
    optimizer.step()  # the first compiles, and finds the angles' slopes
    for _ in range(8):
        gradients.append(timed(lambda: energy(angles).backward())[0])
        steps.append(timed(optimizer.step)[0])
    for name, count in (("circuits", "executions"), ("shots", "shots")):
        ratio = optimizer.history.to_frame()[name][1:].mean() / tracker.totals[count]
        log.figure(f"A step's {name} over the gradient's", ratio, at_most=1)
    log.figure(
        "Its time over that of the simulated gradient", sum(steps) / sum(gradients), at_most=1
    )


def _race(
    log: Log, makers: Sequence[Callable[[], Problem]], variants: dict[str, Any], with_aids: bool
) -> None:
    problems, covered = {make.__name__: make() for make in makers}, []
    for (steps, shots), target in RUNS.items():
        ratios: dict[str, list[float]] = {}
        for name, problem in problems.items():
            setting, rival = best_of_grid(problem, steps, shots, SEEDS)
            found = {}
            for variant, options in variants.items():
                errors, hits = _runs(problem, budget_of(problem, steps, shots), steps, options)
                found[variant], covered = np.median(errors), covered + hits
            if with_aids:
                found["aided grid"] = np.median(best_of_grid(problem, steps, shots, SEEDS, True)[1])
            for variant, error in found.items():
                ratios.setdefault(variant, []).append(error / np.median(rival))
            log.row(name, setting, *(f"{each[-1]:.2f}" for each in ratios.values()))
        for variant, each in ratios.items():
            log.figure(
                f"{steps} steps, {variant}: median {np.median(each):.2f}, "
                f"{np.sum(np.array(each) > 1)} losses of {len(each)}, geometric mean",
                np.exp(np.log(each).mean()),
                at_most=target if variant == "ours" else np.inf,
            )
    log.figure(f"Share of {len(covered)} runs within two standard errors", np.mean(covered))


def _runs(
    problem: Problem, budget: int, steps: int, options: dict[str, Any], **device: Any
) -> tuple[np.ndarray, list[bool]]:
    """Return each seed's exact error, and whether its estimate covered the true value."""
    loss = partial(losses_of, problem)
    results = [
        hq.minimize(
            qnode_of(problem, None, seed=seed, **device),
            problem.start(seed),
            budget,
            steps,
            loss,
            seed,
            **options,
        )
        for seed in range(SEEDS)
    ]
    errors = errors_of(problem, np.array([each.angles for each in results]), **device)
    misses = np.array([each.value for each in results]) - errors - problem.floor()
    return errors, list(np.abs(misses) <= 2 * np.array([r.standard_error for r in results]))


def _variances(log: Log, problem: Problem) -> None:
    """Measure the variance per shot at the lowest energy, from 2,000 estimates."""
    angles = hq.minimize(qnode_of(problem, None), problem.start(0), **TWIN).angles
    log.figure("Error without shots", errors_of(problem, angles[None])[0])
    found = []
    for options in ({}, GROUPED):
        qnode = qnode_of(problem, 5000, seed=0, **options)
        qnode(angles)  # so that the variances are known
        shots = hq.plan(qnode)(angles).shots
        found.append(shots * np.var(qnode(np.tile(angles, (2000, 1)))))
    log.figure("Variance per shot, default groups over new", found[0] / found[1], at_least=5)


def _least_budget(log: Log, problem: Problem, budget: int, steps: int = 30) -> None:
    """Halve the budget for as long as the median run reaches chemical accuracy."""
    error = 0.0
    while error <= CHEMICAL_ACCURACY:
        error = np.median(_runs(problem, budget, steps, TWIN, **GROUPED)[0])
        log.figure(f"Median error from {budget:,} shots in {steps} steps", error)
        budget //= 2
