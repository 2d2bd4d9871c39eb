"""`compare`: tune the baselines, run every method for every seed, and report."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from hybridqml._fingerprint import digest
from hybridqml._inputs import ArrayLike, as_array, one_of, precision_of, real_number, whole_number
from hybridqml._progress import progress_bar
from hybridqml.backend import Backend, check_backend
from hybridqml.compare.engine import Sweep, listed, open_sweep, spec_at
from hybridqml.compare.least_squares import methods as known
from hybridqml.compare.least_squares.task import TARGET, Regression, make_regression
from hybridqml.compare.least_squares.training import RegressionTask
from hybridqml.compare.least_squares.tuning import fewest_constant_steps, tune_constant
from hybridqml.compare.own import SchedulerFactory, own_methods
from hybridqml.compare.report import Report
from hybridqml.compare.spec import Method, Point
from hybridqml.compare.vary import Grid
from hybridqml.errors import InputError

_BUDGET_RANGE = (200, 20_000)
_BATCH_BUDGET = 2_000
_YARDSTICK_BUDGET = 200_000

_Search = tuple[Callable[..., dict[str, float]], tuple[tuple[str, Any], ...]]


def compare(
    X: ArrayLike,
    y: ArrayLike,
    *,
    rates: Iterable[float] | None = None,
    seeds: int | Iterable[int] = 1,
    backend: Backend | None = None,
    n_jobs: int = 1,
    methods: Iterable[str] | None = None,
    schedulers: Mapping[str, SchedulerFactory] | None = None,
    batch_size: int | None = None,
    standardize: bool = True,
    intercept: bool = True,
    max_steps: int | None = None,
    max_passes: int | None = None,
    cluster: str | None = None,
    checkpoint: str | Path | None = None,
    vary: Mapping[str, Iterable[Any]] | None = None,
) -> Report:
    """Race the quantum schedulers against tuned classical methods on a linear regression.

    Every method trains from zero weights in a float64 torch loop, until the mean squared error is
    above its optimum by only a millionth of what it was at the start.

    On full batches, the data is reduced to a few rows that give the same loss at all weights. The
    steps are the same, and `seconds` does not grow with the number of rows. `quantum-polyak` runs
    with momentum, and `quantum-adaptive` with β = 0.3 every 10 steps. Unless `lr` is varied, that
    method's first rate is searched anew for each `beta` and `every`.

    Args:
        X: One row per sample, with up to 511 columns.
        y: One target per row.
        rates: Constant rates of your own to add.
        seeds: How many seeds to run, counting up from the backend's, or a list of them. They
            change the shots and the batch order. A built-in method that uses neither runs once.
        backend: Where the circuits run, with how many shots and what noise.
        n_jobs: How many processes to use; -1 for one per core.
        methods: The built-in methods to run, by default all: `quantum-polyak`,
            `quantum-adaptive`, `best-constant`, `best-momentum`, `step-decay`, `cosine`, `adam`,
            `line-search`, `barzilai-borwein`, `craig` and `conjugate-gradients`.
        schedulers: Names and functions from an optimizer to any torch scheduler. Each gets SGD at
            the best constant rate. A function of `(optimizer, run)` also gets the run's `problem`,
            `backend`, `seed`, `steps` and `values`.
        batch_size: Rows per step, or `None` for all.
        standardize: Scale each feature to zero mean and unit variance.
        intercept: Fit a constant term.
        max_steps: The steps that each method may take. The default is twice what the best constant
            rate needs, from 200 to 20,000, or 2,000 with batches. On full batches `best-constant`
            itself may then take 200,000.
        max_passes: Passed to the quantum schedulers; 1 turns amplitude amplification off.
        cluster: The address of a Dask scheduler to run on, in place of `n_jobs`.
        checkpoint: A folder that keeps each finished run. The same call then resumes from it.
        vary: Names and lists of values to sweep. `shots` sets the backend's, and `lr` the first
            rate, except in the `best-*` rows. A quantum scheduler takes the keys that are its
            arguments, and a function of `(optimizer, run)` finds all of them in `run.values`. Each
            method runs at every combination of the keys that it takes.

    Examples:
        >>> import hybridqml as hq
        >>> X, y = [[1, 2], [2, 1], [3, 5], [4, 3]], [1, 0, 4, 1]
        >>> report = hq.compare(X, y, methods=["quantum-polyak", "best-constant"])
        >>> report.table[["name", "steps"]]
                     name  steps
        0  quantum-polyak      3
        1   best-constant     11
    """
    chosen = _choose_methods(methods, rates, schedulers)
    varied = Grid(vary, chosen, backend := check_backend(backend))
    counts = {"batch_size": batch_size, "max_steps": max_steps, "max_passes": max_passes}
    batch_size, max_steps, max_passes = (
        None if value is None else whole_number(value, name) for name, value in counts.items()
    )
    task = make_regression(
        X, y, standardize=standardize, intercept=intercept, batch_size=batch_size
    )
    budget = max_steps or _default_budget(task)
    inputs = None if checkpoint is None else _hash_of(X, y, standardize, intercept)
    regression = RegressionTask(task, max_passes, inputs)
    rows = [
        (known.at_point(each, point), point) for each in chosen for point in varied.points(each)
    ]
    for method, point in (row for row in rows if row[0].quantum):
        # Building a scheduler refuses what it cannot simulate, before any time is spent.
        settings = {"lr": 1.0} if method.tune else {}
        regression.start(spec_at(point, method, settings, 0, backend, budget), {})
    with open_sweep(regression, seeds, backend, n_jobs, cluster, checkpoint) as sweep:
        specs = []
        for (method, point), settings in zip(rows, _tuned(rows, sweep, budget), strict=True):
            is_yardstick = method.tune is tune_constant and not method.custom
            steps = (
                _YARDSTICK_BUDGET if is_yardstick and not (max_steps or task.batch_size) else budget
            )
            repeats = sweep.seeds if _is_random(method, point, task, backend) else sweep.seeds[:1]
            specs += [sweep.spec(method, settings, seed, steps, point) for seed in repeats]
        sweep.saved.warn_of_mismatch(specs)
        return sweep.report(
            sweep.run(specs),
            samples=task.samples,
            features=task.features,
            optimal_loss=task.optimal_loss,
            start_loss=task.optimal_loss + task.start_gap,
            target=TARGET,
            standardize=bool(standardize),
            intercept=bool(intercept),
            batch_size=task.batch_size,
            max_steps=budget,
            max_passes=max_passes,
            **varied.settings(),
        )


def _choose_methods(
    names: Iterable[str] | None,
    rates: Iterable[float] | None,
    schedulers: Mapping[str, SchedulerFactory] | None,
) -> list[Method]:
    names = known.METHODS if names is None else listed(names)
    chosen = {one_of(name, "Each method", known.METHODS): known.METHODS[name] for name in names}
    for rate in [] if rates is None else listed(rates):
        method = known.at_rate(real_number(rate, "Each rate", low=1e-300))
        chosen[method.name] = method
    for method in own_methods(schedulers, [*chosen, *known.METHODS], known.own, tune_constant):
        chosen[method.name] = method
    if not chosen:
        raise InputError("There is nothing to compare. Name at least one method or rate.")
    return list(chosen.values())


def _hash_of(X: ArrayLike, y: ArrayLike, standardize: bool, intercept: bool) -> str:
    data = as_array(X, "X", (2,)), as_array(y, "y", (1, 2)).ravel()
    return digest([*data, precision_of(X), bool(standardize), bool(intercept)])


def _default_budget(task: Regression) -> int:
    if task.batch_size is not None:
        return _BATCH_BUDGET
    return min(max(2 * fewest_constant_steps(task)[1], _BUDGET_RANGE[0]), _BUDGET_RANGE[1])


def _is_random(method: Method, point: Point, task: Regression, backend: Backend) -> bool:
    uses_batches = task.batch_size is not None and not method.full_batch
    uses_shots = method.quantum and point.values.get("shots", backend.shots) is not None
    return uses_batches or uses_shots or method.custom or not point.is_plain


def _tuned(rows: list[tuple[Method, Point]], sweep: Sweep, budget: int) -> list[dict[str, float]]:
    """Return each row's settings. Rows that need the same search share it."""
    wanted = [_search_for(*row) for row in rows]
    searches = list(dict.fromkeys(filter(None, wanted)))
    work = partial(_search, budget=budget, seed=sweep.seeds[0])
    with progress_bar("Tuning", len(searches), "method", sweep.pool(work, searches)) as bar:
        found = {searches[index]: settings for index, settings in bar}
    return [found[search] if search else {} for search in wanted]


def _search_for(method: Method, point: Point) -> _Search | None:
    # The searches of the classical schedules find more than a rate.
    is_given = "lr" in point.values and (method.quantum or method.custom)
    if method.tune is None or is_given:
        return None
    return method.tune, tuple(method.defaults_at(point).items())


def _search(
    regression: RegressionTask, search: _Search, budget: int, seed: int
) -> dict[str, float]:
    tune, options = search
    return tune(regression.task, budget, seed, **dict(options))
