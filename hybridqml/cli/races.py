"""The tables that `hybridqml compare` prints."""

from __future__ import annotations

import math
from typing import Any

from hybridqml.cli import output

_WILD_PEAK = 100


def show_network(settings: dict[str, Any], rows: list[dict[str, Any]]) -> None:
    """Print a comparison on a network."""
    job = f"{settings['classes']} classes" if settings["classes"] else "a number"
    output.show(
        f"{settings['data']}, as {job}, from {settings['features']} features. "
        f"{settings['samples']:,} samples to train on, {settings['held_out_samples']:,} held out.\n"
        f"{settings['optimizer']} takes {settings['steps']:,} steps on batches of "
        f"{settings['batch_size']:,}.\n"
    )
    headings = [
        "method",
        "held-out loss",
        "lowest on the way",
        "tuning runs",
        "extra passes",
        "fallbacks",
        "seconds",
    ]
    output.show_table(headings, map(_network_cells, rows))
    _show_settings(rows)
    loss = "cross-entropy" if settings["classes"] else "mean squared error over the variance"
    output.show(f"\nThe loss is the {loss}. Seconds are for one run, without tuning.")
    for name, ours in _schedulers(rows):
        output.show(
            f"{name} ran {ours['circuits']:,} circuits, with {ours['shots']:,} shots in all."
        )
    if len(settings["seeds"]) > 1:
        output.show(f"Figures are medians of {len(settings['seeds'])} seeds, with the range.")


def show_circuit(settings: dict[str, Any], rows: list[dict[str, Any]]) -> None:
    """Print a comparison on a variational circuit."""
    count = settings["training_shots"]
    shots = f"at {count:,} shots" if count else "without shots"
    output.show(
        f"{settings['data']}, whose lowest loss is {settings['optimum']:.6g}.\n"
        f"{settings['optimizer']} takes {settings['steps']:,} steps {shots}.\n"
    )
    headings = ["method", "error", "tuning runs", "circuits", "shots", "seconds"]
    output.show_table(headings, map(_circuit_cells, rows))
    _show_settings(rows)
    output.show("\nCircuits and shots include tuning. Seconds are for one run.")
    for name, ours in _schedulers(rows):
        output.show(
            f"{name}'s share is {ours['test_circuits']:,} overlap tests; noise hid "
            f"{ours['fallbacks']:,} of its {ours['measurements']:,} measurements."
        )
    if len(settings["seeds"]) > 1:
        output.show(f"Figures are medians of {len(settings['seeds'])} seeds.")


def show_optimizers(settings: dict[str, Any], rows: list[dict[str, Any]]) -> None:
    """Print a race of optimizers, with a table for each budget and the best method first."""
    output.show(f"{settings['data']}. The exact minimum is {settings['optimum']:.7g}.")
    headings = ["method", "error", "steps", "shots", "circuits", "jobs", "tuning shots", "seconds"]
    for total in settings["total_shots"]:
        output.show(
            f"\nEach run has {total:,} shots, shared among {settings['steps']:,} gradients.\n"
        )
        ranked = sorted(
            (row for row in rows if row["total_shots"] == total),
            key=lambda row: math.inf if row["error"] is None else row["error"],
        )
        output.show_table(headings, map(_optimizer_cells, ranked))
        _show_settings(ranked)
    seeds = len(settings["seeds"])
    output.show("\nThe error is the exact loss at the last angles, less the minimum.")
    if seeds > 1:
        output.show(f"Figures are medians of {seeds} seeds, with the error's range.")
    output.show("Costs are for one run. Tuning shots are spent on top, to choose the settings.")
    output.show("A method takes more or fewer steps if they cost less or more than a gradient.")
    for row in rows:
        if row["fallbacks"]:
            output.show(
                f"{row['name']} left {row['fallbacks']:,} step(s) to a classical rule, at "
                f"{row['total_shots']:,} shots."
            )
    for name, reason in settings["left_out"].items():
        output.show(f"{name} is left out: {reason}.")


def show_linear(settings: dict[str, Any], rows: list[dict[str, Any]]) -> None:
    """Print a least-squares comparison."""
    output.show(
        f"{settings['data']} from {settings['features']} features, "
        f"{settings['samples']:,} samples. "
        f"Optimal mean squared error {settings['optimal_loss']:.7g}.\n"
    )
    headings = ["method", "steps", "final loss", "fallbacks", "circuits", "shots", "seconds"]
    output.show_table(headings, (_linear_cells(row, settings["max_steps"]) for row in rows))
    _show_settings(rows)
    output.show("\nSteps are those to a millionth of the starting loss gap.")
    for row in (row for row in rows if (row["peak_gap"] or 0) > _WILD_PEAK):
        output.show(f"{row['name']} climbed to {row['peak_gap']:.2g} times that gap.")
    if any(row["fallbacks"] for row in rows):
        output.show("A fallback is a step that shot noise left to a classical rule.")
    if len(settings["seeds"]) > 1:
        output.show(
            f"Figures are medians of {len(settings['seeds'])} seeds, with the range of steps."
        )
    if (passes := max(row["passes"] for row in rows)) > 1:
        output.show(f"Amplitude amplification ran HHL up to {passes:,} times in one circuit.")


SHOW = {"mlp": show_network, "circuit": show_circuit, "linear": show_linear}


def _schedulers(rows: list[dict[str, Any]]) -> list[tuple[str, dict[str, Any]]]:
    """Return the rows that were not tuned, each with what to call it."""
    ours = [row for row in rows if not row["tuning_runs"]]
    return [(row["name"] if len(ours) > 1 else "The scheduler", row) for row in ours]


def _circuit_cells(row: dict[str, Any]) -> list[str]:
    error = "diverged" if row["error"] is None else f"{row['error']:.3g}"
    counts = (f"{row[column]:,}" for column in ("tuning_runs", "circuits", "shots"))
    return [row["name"], error, *counts, f"{row['seconds']:.2f}"]


def _optimizer_cells(row: dict[str, Any]) -> list[str]:
    error, lowest, highest = (
        "diverged" if row[column] is None else f"{row[column]:.2g}"
        for column in ("error", "lowest_error", "highest_error")
    )
    costs = ("steps", "run_shots", "run_circuits", "jobs", "tuning_shots")
    return [
        row["name"],
        error if row["runs"] == 1 else f"{error} ({lowest} to {highest})",
        *(f"{row[column]:,}" for column in costs),
        f"{row['seconds']:.2f}",
    ]


def _linear_cells(row: dict[str, Any], budget: int) -> list[str]:
    steps = row["status"] if row["steps"] is None else f"{row['steps']:,}"
    if row["status"] == "not reached":
        steps = f"> {budget:,}"
    elif row["steps"] is not None and row["fewest_steps"] != row["most_steps"]:
        most = "never" if row["most_steps"] is None else f"{row['most_steps']:,}"
        steps += f" ({row['fewest_steps']:,} to {most})"
    loss = "overflow" if row["final_loss"] is None else f"{row['final_loss']:.7g}"
    return [
        row["name"],
        steps,
        loss,
        "unknown" if row["fallbacks"] is None else f"{row['fallbacks']:,}",
        f"{row['circuits']:,}",
        f"{row['shots']:,}",
        f"{row['seconds']:.2f}",
    ]


def _network_cells(row: dict[str, Any]) -> list[str]:
    loss, lowest, highest = (
        "diverged" if row[column] is None else f"{row[column]:.4g}"
        for column in ("held_out_loss", "lowest_loss", "highest_loss")
    )
    return [
        row["name"],
        loss if row["runs"] == 1 else f"{loss} ({lowest} to {highest})",
        f"{row['best_held_out_loss']:.4g} at {row['best_step']:,}",
        f"{row['tuning_runs']:,}",
        f"{row['extra_forward_passes']:,}",
        f"{row['fallbacks']:,} of {row['measurements']:,}" if row["measurements"] else "",
        f"{row['seconds']:.2f}",
    ]


def _show_settings(rows: list[dict[str, Any]]) -> None:
    output.show()
    output.show_table(
        ["method", "settings"], ([row["name"], row["tuning"]] for row in rows), (0, 1)
    )
