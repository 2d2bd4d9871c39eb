"""The race of optimizers behind `hybridqml compare`, sized so that its defaults end in minutes."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from hybridqml.cli.variational import usual_total

if TYPE_CHECKING:
    from hybridqml.compare.report import Report
    from hybridqml.variational.problem import VariationalProblem

_SMALL, _MEDIUM = 6, 10  # qubits
# A gradient is simulated in one sweep, but these methods run each of their circuits apart.
_SLOW_METHODS = ("spsa", "rotosolve")


def race_optimizers(
    problem: VariationalProblem,
    device: Any,
    totals: list[int],
    steps: int | None,
    seeds: int | None,
    methods: list[str],
    **sweep: Any,
) -> Report:
    """Run the race. What the user left open depends on the circuit's width."""
    import pennylane as qml

    from hybridqml import compare_optimizers
    from hybridqml.compare.optimizers.methods import METHODS

    qubits, energy = len(problem.hamiltonian.wires), qml.QNode(problem.expectation, device)
    steps = steps or (20 if qubits <= _MEDIUM else 10)
    seeds = seeds or (3 if qubits <= _SMALL else 1)
    skipped = _SLOW_METHODS if qubits > _SMALL and not methods else ()
    if skipped:
        methods = [name for name in METHODS if name not in skipped]
    report = compare_optimizers(
        problem.angles,
        energy,
        totals or [usual_total(problem, energy, steps)],
        steps=steps,
        seeds=seeds,
        optimum=problem.lowest(),
        methods=None if methods in ([], ["all"]) else methods,
        **sweep,
    )
    reason = f"it is slow to simulate on {qubits} qubits, so it needs --methods all"
    report.settings["left_out"] |= dict.fromkeys(skipped, reason)
    report.settings["data"] = problem.title
    return report
