"""`hybridqml compare`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

import typer

from hybridqml._files import image_bytes
from hybridqml.cli import output, shared
from hybridqml.data.bundled import SYSTEMS
from hybridqml.data.options import ReadOptions


@shared.reads_files
def compare(
    reading: ReadOptions,
    data: shared.Data,
    target: shared.Target = None,
    rates: Annotated[
        list[str] | None, typer.Option("--rates", "--rate", help="Constant rates to add: 0.01,0.1")
    ] = None,
    methods: Annotated[
        list[str] | None, typer.Option(help="Methods to run, separated by commas. [default: all]")
    ] = None,
    shots: shared.Shots = 20_000,
    noise: shared.Noise = 0.0,
    seed: shared.Seed = 0,
    seeds: Annotated[int, typer.Option(min=1, help="How many seeds to run.")] = 1,
    batch_size: Annotated[int | None, typer.Option(min=1, help="Rows per step.")] = None,
    standardize: Annotated[
        bool | None, typer.Option(help="Scale the features. [default: on, but for the systems]")
    ] = None,
    max_steps: Annotated[int | None, typer.Option(min=1, help="Each method's budget.")] = None,
    max_passes: Annotated[
        int | None, typer.Option(min=1, help="Runs of HHL per circuit; 1 for no amplification.")
    ] = None,
    jobs: Annotated[int, typer.Option(help="Processes to use; -1 for every core.")] = 1,
    cluster: Annotated[str | None, typer.Option(help="A Dask scheduler's address.")] = None,
    out: Annotated[
        Path | None,
        typer.Option(help="A folder for the report, from which a sweep resumes; or an image file."),
    ] = None,
    as_json: shared.Json = False,
    drop: shared.Drop = None,
    drop_missing: shared.DropMissing = False,
) -> None:
    """Race the quantum schedulers against tuned classical methods.

    Each trains a linear regression from zero weights, until its loss is above the optimum by a
    millionth of the starting gap.

    Data sets: iris, diabetes, wine, breast-cancer, digits, and the linear systems thesis-ideal and
    thesis-iris. Methods: quantum-polyak, quantum-adaptive, best-constant, best-momentum,
    step-decay, cosine, adam, line-search, barzilai-borwein, conjugate-gradients.

    \b
    Examples:
      hybridqml compare diabetes
      hybridqml compare houses.csv --target price --rates 0.01,0.1 --seeds 5 --out results
    """
    from hybridqml.data.columns import open_table, select

    table = open_table(data, reading)
    X, y = select(table, target=target, drop=drop or (), drop_missing=drop_missing)
    assert y is not None
    shared.say_notes(table)
    source, is_system = Path(table.source).name, table.is_bundled and table.source in SYSTEMS
    del table

    from hybridqml.compare.sweep import compare as run_comparison

    folder = out if out and out.suffix.lower() not in output.IMAGE_SUFFIXES else None
    with shared.prompt_interrupt(noise > 0 and jobs == 1 and cluster is None):
        report = run_comparison(
            X,
            y,
            rates=shared.split_list(rates, float, "--rates"),
            seeds=seeds,
            backend=shared.make_backend(shots, seed, noise),
            n_jobs=jobs,
            methods=shared.split_list(methods, str, "--methods") or None,
            batch_size=batch_size,
            standardize=not is_system if standardize is None else standardize,
            intercept=not is_system,
            max_steps=max_steps,
            max_passes=max_passes,
            cluster=cluster,
            checkpoint=folder and folder / "runs",
        )
    report.settings["data"] = f"{source}: {y.name}"
    if as_json:
        facts = {key: report.settings[key] for key in ("samples", "features", "optimal_loss")}
        output.show_json(facts | {"methods": report._rows()})
    else:
        _show(report.settings, report._rows())
    if folder:
        report.save(folder)
        output.say(f"Saved the report in {folder}")
    elif out:
        output.save_files(
            out.parent, {out.name: image_bytes(report.plot(), out.suffix[1:].lower())}
        )


def _show(settings: dict[str, Any], rows: list[dict[str, Any]]) -> None:
    output.show(
        f"{settings['data']} from {settings['features']} features, "
        f"{settings['samples']:,} samples. "
        f"Optimal mean squared error {settings['optimal_loss']:.7g}.\n"
    )
    headings = ["method", "steps", "final loss", "circuits", "shots", "seconds"]
    output.show_table(headings, (_cells(row, settings["max_steps"]) for row in rows))
    output.show()
    output.show_table(
        ["method", "settings"], ([row["name"], row["tuning"]] for row in rows), (0, 1)
    )
    output.show("\nSteps are those to a millionth of the starting loss gap.")
    if len(settings["seeds"]) > 1:
        output.show(
            f"Figures are medians of {len(settings['seeds'])} seeds, with the range of steps."
        )
    if (passes := max(row["passes"] for row in rows)) > 1:
        output.show(f"Amplitude amplification ran HHL up to {passes:,} times in one circuit.")


def _cells(row: dict[str, Any], budget: int) -> list[str]:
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
        f"{row['circuits']:,}",
        f"{row['shots']:,}",
        f"{row['seconds']:.2f}",
    ]
