"""Solves and training on IBM's snapshots and on generic backends. No real device is used.

Errors are of the signed, scaled x. Two-qubit gates are counted before mitigation triples them.
The QLSAs project published 179 such gates for 4×4 and 2,013 for 8×8. Our circuits are shorter, but
run in the matrix's singular basis, which is computed classically.
"""

import warnings
from functools import partial
from statistics import median

import numpy as np
from qiskit.providers.fake_provider import GenericBackendV2

import hybridqml as hq
from benchmarks import tasks
from benchmarks.measure import Log, timed
from benchmarks.networks import as_task, in_groups
from hybridqml.backend.qiskit.snapshots import snapshot_named
from hybridqml.compare.spec import Method, RunSpec
from hybridqml.compare.training import START_RATE

SHOTS, SYSTEMS = 20_000, 10
TARGETS = {2: 0.10, 4: 0.25}
NEW, OLD = ("marrakesh", "torino", "fez"), ("manila", "lagos")


def devices(log: Log) -> None:
    """Solve ten systems of each size on each snapshot, with and without mitigation."""
    log.row("snapshot", "size", "mitigated", "error", "two-qubit gates", "warned", "seconds")
    everything = []
    for name in (*NEW, *OLD):
        device = snapshot_named(name)
        for size, mitigate in ((s, m) for s in TARGETS for m in (True, False)):
            runs = [_solve(device, size, seed, mitigate) for seed in range(SYSTEMS)]
            error, gates, seconds = (
                median(run[key] for run in runs) for key in ("error", "gates", "seconds")
            )
            warned = sum(run["warned"] for run in runs)
            log.row(name, size, mitigate, f"{error:.3f}", gates, warned, f"{seconds:.1f}")
            if name in NEW and mitigate:
                log.figure("  median error", error, at_most=TARGETS[size])
            everything += runs
    _coverage(log, everything)
    small = [run for run in everything if run["size"] == 2]
    needless = sum(run["warned"] and run["error"] <= TARGETS[2] for run in small)
    log.figure("Good 2×2 results that warned", needless, at_most=0)
    log.figure("The slowest 2×2 solve, s", max(run["seconds"] for run in small), at_most=30)
    run = _solve(snapshot_named("marrakesh"), 8, 0, True)
    log.row("marrakesh", 8, True, f"{run['error']:.3f}", run["gates"], int(run["warned"]), "")


def generic_devices(log: Log) -> None:
    """Solve one system on each of 60 random devices, whose qubits relax more than they admit."""
    runs = {
        mitigate: [
            _solve(
                GenericBackendV2(5, seed=seed), 2 if seed % 4 else 4, seed, mitigate, seed % 3 == 0
            )
            for seed in range(200, 260)
        ]
        for mitigate in (True, False)
    }
    for mitigate, each in runs.items():
        log.figure(f"Median error, mitigate={mitigate}", median(run["error"] for run in each))
        log.figure("  warned", sum(run["warned"] for run in each))
        _coverage(log, each)


def _coverage(log: Log, runs: list[dict]) -> None:
    honest = np.mean([run["warned"] or run["score"] <= 3 for run in runs])
    text = f"Share of {len(runs)} with every entry within three standard errors, or warned"
    log.figure(text, honest, at_least=0.95)


def device_training(log: Log) -> None:
    """Train the digits network with two groups, on a snapshot and without noise."""
    task, method, losses = as_task(tasks.digits()), Method("", partial(in_groups, 2)), []
    for device in ("qiskit.aer", snapshot_named("torino")):
        backend = hq.Backend(device, shots=SHOTS)
        runs = [
            task.run(RunSpec(method, {"lr": START_RATE}, seed, backend, task.steps))
            for seed in range(3)
        ]
        losses.append(median(run.held_out_loss for run in runs))
        fallbacks = f"{sum(r.fallbacks for r in runs)} of {sum(r.measurements for r in runs)}"
        log.row(
            getattr(device, "name", device), *(f"{r.held_out_loss:.4f}" for r in runs), fallbacks
        )
    log.figure("Ratio of the medians", losses[1] / losses[0], at_least=0.9, at_most=1.1)


def _solve(device: object, size: int, seed: int, mitigate: bool, has_zeros: bool = False) -> dict:
    """Solve a system with κ from 1.5 to 3: symmetric and indefinite, or not symmetric."""
    rng = np.random.default_rng(seed)
    left, right = np.linalg.qr(rng.normal(size=(2, size, size)))[0]
    least = 1 / rng.uniform(1.5, 3)
    values = np.array([1, least, *rng.uniform(least, 1, size - 2)]) * rng.choice([1, -1], size)
    A, b = left * values @ (left.T if seed % 2 else right), rng.normal(size=size)
    if has_zeros:  # where a bias that is relative to each entry would vanish
        b = A[:, 0]
    backend = hq.Backend(device, shots=SHOTS, seed=seed, mitigate=mitigate)
    with warnings.catch_warnings(record=True, action="always") as caught:
        seconds, solution = timed(partial(hq.solve, A, b, backend=backend))
    x = np.linalg.solve(A, b)
    return {
        "size": size,
        "error": np.linalg.norm(solution.x.numpy() - x) / np.linalg.norm(x),
        "score": (np.abs(solution.x.numpy() - x) / solution.standard_error.numpy()).max(),
        "warned": any(each.category is hq.AccuracyWarning for each in caught),
        "gates": solution.resources.two_qubit_gates,
        "seconds": seconds,
    }
