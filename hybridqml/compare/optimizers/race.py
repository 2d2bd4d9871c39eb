"""`compare_optimizers`: race any optimizers on a QNode, at equal shots."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import pennylane as qml
from torch import Tensor

from hybridqml._inputs import one_of, real_number, shot_count, whole_number
from hybridqml.backend import Backend
from hybridqml.backend.device.device import settings_of
from hybridqml.backend.program.frameworks import with_interface
from hybridqml.compare.circuits.objective import Objective
from hybridqml.compare.engine import Sweep, listed, open_sweep
from hybridqml.compare.optimizers.methods import METHODS
from hybridqml.compare.optimizers.own import own_methods
from hybridqml.compare.optimizers.task import BudgetTask, NotApplicableError
from hybridqml.compare.report import Report
from hybridqml.compare.schedules import specs_at, tune
from hybridqml.compare.spec import Method, Point, RunSpec
from hybridqml.errors import InputError, argument
from hybridqml.optim.natural.minimize import as_scalar

_TRIAL_SHOTS = 100


def compare_optimizers(
    make_angles: Callable[[], Any],
    energy: qml.QNode,
    total_shots: int | Iterable[int] = 10**7,
    steps: int = 100,
    seeds: int | Iterable[int] = 5,
    optimum: float | None = None,
    loss: Callable[[Any], Tensor] | None = None,
    optimizers: Mapping[str, Callable[..., Any]] | None = None,
    *,
    methods: Iterable[str] | None = None,
    seed: int = 0,
    n_jobs: int = 1,
    cluster: str | None = None,
    checkpoint: str | Path | None = None,
) -> Report:
    """Race optimizers on a QNode, with the same total of shots for each run.

    Each circuit gets the shots at which `steps` gradients spend the budget, and a method with
    cheaper steps takes more of them. For each seed, all start from the same angles, and are judged
    by the exact loss after their last step. Rates are tuned by whole runs and that same loss, which
    favours the tuned methods. The table gives that cost apart.

    Args:
        make_angles: Returns first angles, from torch or NumPy. Their generators are seeded for it.
        energy: A QNode of one array of angles. The race sets its shots.
        total_shots: Each run's budget, or a list of budgets.
        steps: How many gradients a budget is spread over.
        seeds: How many seeds to run, counting up from `seed`, or a list of them.
        optimum: The loss from which errors are counted, such as a ground state's. By default 0.
        loss: Turns the QNode's output into a number, with torch's operations.
        optimizers: Names and methods of your own, which are not tuned. Each is a function. Without
            arguments it makes a PennyLane optimizer. From `(params)` it makes a torch optimizer or
            scheduler, and with `(params, run)` it also gets the run's `circuit`, `steps`, `backend`
            and `seed`. A function of `(energy, angles)` yields the angles after each step, or
            returns them after a fixed number of calls. With `total_shots` as a third argument, it
            keeps within the budget itself.
        methods: The built-in methods to run, by default all that apply: `minimize`,
            `quantum-overlap`, `best-constant`, `adam`, `sgd-momentum`, `natural-gradient`, `spsa`
            and `rotosolve`. `report.settings["left_out"]` says why any is missing.
        seed: The first seed.
        n_jobs: How many processes to use; -1 for one per core.
        cluster: The address of a Dask scheduler to run on, in place of `n_jobs`.
        checkpoint: A folder that keeps each finished run. The same call then resumes from it.

    Examples:
        >>> import pennylane as qml, torch, hybridqml as hq
        >>> @qml.qnode(hq.Device())
        ... def energy(angles):
        ...     qml.RY(angles[0], 0)
        ...     return qml.expval(qml.Z(0))
        >>> report = hq.compare_optimizers(
        ...     lambda: torch.rand(1), energy, 10**5, steps=10, seeds=1, optimum=-1,
        ...     methods=["minimize"], optimizers={"mine": lambda: qml.SPSAOptimizer(15, a=3)},
        ... )
        >>> report.table[["name", "steps"]]
               name  steps
        0  minimize     10
        1      mine     15
    """
    if not isinstance(energy, qml.QNode):
        raise InputError(
            f"energy must be a QNode, not {type(energy).__name__}. It comes second, as in "
            "compare_optimizers(lambda: torch.rand(4), energy)."
        )
    if not callable(make_angles):
        raise InputError("make_angles must be a function, such as lambda: torch.rand(4).")
    steps = whole_number(steps, "steps")
    budgets = [shot_count(each, argument("total_shots")) for each in listed(total_shots)]
    names = METHODS if methods is None else listed(methods)
    if any(map(callable, names)):
        raise InputError("methods takes names. Pass your own as optimizers={'mine': function}.")
    chosen = [METHODS[one_of(name, "Each method", METHODS)] for name in dict.fromkeys(names)]
    chosen += own_methods(optimizers, [method.name for method in chosen])
    if not (chosen and budgets):
        raise InputError("There is nothing to compare. Give at least one method and one budget.")
    optimum = 0.0 if optimum is None else real_number(optimum, "optimum", low=-math.inf)
    budgets = list(dict.fromkeys(budgets))
    circuit = qml.set_shots(with_interface(energy, "auto"), _TRIAL_SHOTS)
    task = BudgetTask(Objective(make_angles, circuit, optimum, as_scalar(loss)), loss, steps)
    with open_sweep(
        task, seeds, _tests_backend(energy, seed), n_jobs, cluster, checkpoint
    ) as sweep:
        specs, left_out = [], {}
        for total in budgets:
            shots = _shots_per_circuit(task, sweep, total, steps)
            for method in chosen:
                try:
                    specs.append(_planned(task, _spec(sweep, method, total, steps, shots)))
                except NotApplicableError as reason:
                    if methods is not None or method.custom:
                        raise InputError(
                            f"{method.name!r} cannot run: {reason}. Leave it out."
                        ) from None
                    left_out[method.name] = str(reason)
        report = sweep.report(
            _run_all(sweep, specs),
            optimum=optimum,
            steps=steps,
            total_shots=budgets,
            left_out=left_out,
        )
    del report.settings["shots"]  # each budget has its own
    report.settings["device"] = energy.device.name
    return report


def _run_all(sweep: Sweep, specs: list[RunSpec]) -> list[Any]:
    """Run each spec for every seed. The untuned ones, and users' own, go first and all at once."""
    untuned = [replace(j, seed=s) for j in specs if not j.method.rates for s in sweep.seeds]
    first_trials = [each for spec in specs for each in specs_at(sweep, spec, spec.method.rates)]
    sweep.saved.warn_of_mismatch(untuned + first_trials)
    finished, runs = iter(sweep.run(untuned)), []
    for spec in specs:
        if spec.method.rates:
            runs += tune(sweep, spec, spec.method.rates, spec.method.grows)[0]
        else:
            runs += [next(finished) for _ in sweep.seeds]
    return runs


def _tests_backend(energy: qml.QNode, seed: int) -> Backend:
    """Return where a scheduler's overlap tests run: on `qiskit.aer`, with the device's noise."""
    own = settings_of(energy.device)
    if own and own.backend is not None and own.hardware is None:
        return Backend(own.backend, shots=_TRIAL_SHOTS, seed=seed)
    return Backend(shots=_TRIAL_SHOTS, seed=seed, noise_model=own.noise_model if own else None)


def _spec(sweep: Sweep, method: Method, total: int, steps: int, shots: int) -> RunSpec:
    settings: dict[str, float] = {"shots": shots}
    if method.rates:
        settings |= {"lr": method.rates[0], **method.variants[0]}
    budget = {"total_shots": total}
    return sweep.spec(method, settings, sweep.seeds[0], steps, Point(budget, {**budget}))


def _shots_per_circuit(task: BudgetTask, sweep: Sweep, total: int, steps: int) -> int:
    setup, step = task.costs_of(_spec(sweep, METHODS["adam"], total, steps, _TRIAL_SHOTS))
    least = steps * step / _TRIAL_SHOTS
    if total < setup + least:
        raise InputError(
            argument("total_shots") + f" is {total:,}, which is too few for {steps:,} gradients. "
            f"Pass at least {math.ceil(setup + least):,}, or fewer steps."
        )
    return int((total - setup) // least)


def _planned(task: BudgetTask, spec: RunSpec) -> RunSpec:
    """Find a spec's steps. A user's method is tried here, before any time is spent on the rest."""
    if not spec.method.custom:
        return task.planned(spec)
    passed = task.objective.energy.device
    users, watcher = passed.tracker, qml.Tracker(passed)
    try:
        with watcher:
            spec = task.planned(spec)
    except NotApplicableError:
        raise
    except (InputError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        if not watcher.totals:
            cause = f"A trial of optimizers[{spec.method.name!r}] failed: {error}"
            if "does not require grad" in str(error):
                cause += ". Call .requires_grad_() on angles that you make under torch.no_grad()."
            raise InputError(cause) from error
    finally:
        passed.tracker = users
    if watcher.totals:
        raise InputError(
            f"optimizers[{spec.method.name!r}] ran the QNode that you passed, whose shots the race "
            "cannot count. Make it a function of (params, run), and use run.circuit."
        )
    return spec
