"""`hybridqml compare`."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hybridqml._files import image_bytes
from hybridqml.cli import output, races, shared, variational
from hybridqml.cli.variational import usual_total
from hybridqml.data.bundled import SYSTEMS
from hybridqml.errors import InputError
from hybridqml.tables.options import ReadOptions

_MLP_STEPS, _MLP_BATCH, _CIRCUIT_STEPS = 400, 32, 100
_SHOTS = 20_000
_SCHEDULER_RACES = ("h2", "ising", "maxcut")
_JSON_FACTS = {
    "linear": ("samples", "features", "optimal_loss"),
    "mlp": ("samples", "held_out_samples", "features", "classes", "steps", "batch_size", "grid"),
    "circuit": ("optimum", "steps", "grid"),
    "optimizers": ("data", "optimum", "steps", "total_shots", "seeds", "left_out"),
}
if TYPE_CHECKING:
    from hybridqml.compare.report import Report
    from hybridqml.variational.problem import VariationalProblem

_SMALL, _MEDIUM = 6, 10  # qubits
# A gradient is simulated in one sweep, but these methods run each of their circuits apart.
_SLOW_METHODS = ("spsa", "rotosolve")


class _Model(StrEnum):
    linear = "linear"
    mlp = "mlp"
    molecule = "molecule"
    maxcut = "maxcut"


@shared.reads_files
def compare(
    reading: ReadOptions,
    data: Annotated[
        str,
        typer.Argument(
            metavar="DATA",
            help="A table, an XYZ file or an edge list, - for standard input, or a built-in name.",
        ),
    ],
    target: shared.Target = None,
    model: Annotated[
        _Model | None, typer.Option(help="What to train. [default: linear, for a table]")
    ] = None,
    classes: Annotated[
        bool | None,
        typer.Option(help="For mlp: classify. [default: text, or up to 20 whole numbers]"),
    ] = None,
    rates: Annotated[
        list[str] | None,
        typer.Option(
            "--rates", "--rate", help="Constant rates to add: 0.01,0.1. For mlp, the grid."
        ),
    ] = None,
    methods: Annotated[
        list[str] | None, typer.Option(help="Methods to run, separated by commas. [default: all]")
    ] = None,
    shots: Annotated[
        int | None,
        typer.Option(
            min=0, help="Shots per measurement; 0 for exact probabilities. [default: 20000]"
        ),
    ] = None,
    total_shots: Annotated[
        list[str] | None,
        typer.Option(metavar="N", help="Race optimizers on this budget, or on several: 1e6,1e7."),
    ] = None,
    noise: shared.Noise = 0.0,
    device: shared.Device = None,
    seed: shared.Seed = 0,
    seeds: Annotated[
        int | None,
        typer.Option(
            min=1, help="How many seeds to run. [default: 1; small races of optimizers: 3]"
        ),
    ] = None,
    batch_size: Annotated[
        int | None, typer.Option(min=1, help="Rows per step. [default: all; 32 for mlp]")
    ] = None,
    standardize: Annotated[
        bool | None, typer.Option(help="Scale the features. [default: on, but for the systems]")
    ] = None,
    max_steps: Annotated[
        int | None,
        typer.Option(
            "--max-steps",
            "--steps",
            min=1,
            help="Each method's budget. [mlp: 400; circuits: 100; optimizers: 10 or 20]",
        ),
    ] = None,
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
    one_hot: shared.OneHot = False,
    vary: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=VALUES", help="Values to sweep: beta=0.1,0.3. Repeat for more."),
    ] = None,
    charge: variational.Charge = None,
    active_electrons: variational.ActiveElectrons = None,
    active_orbitals: variational.ActiveOrbitals = None,
    layers: variational.Layers = None,
) -> None:
    """Race the quantum schedulers and optimizers against tuned classical methods.

    By default each trains a linear regression from zero weights, until its loss is above the
    optimum by a millionth of the starting gap. With --model mlp, Adam trains a network with two
    hidden layers of 64, and the loss on a held-out fifth of the rows decides.

    With h2, ising or maxcut for DATA, Adam trains a variational circuit for 100 steps, and its
    exact loss decides. The shots and the noise then apply to training too.

    With --total-shots, another molecule, an XYZ file or an edge list, whole optimizers race on a
    circuit, and every run gets the same total of shots. They are minimize, quantum-overlap,
    best-constant, adam, sgd-momentum, natural-gradient, spsa and rotosolve. Past six qubits, the
    last two are slow, and run only if --methods names them or is 'all'. Molecules: h2, h3+, heh+,
    h4, h6, lih, beh2, h2o, nh3, hf, n2.

    Data sets: iris, diabetes, wine, breast-cancer, digits, and the linear systems thesis-ideal and
    thesis-iris. Linear methods: quantum-polyak, quantum-adaptive, best-constant, best-momentum,
    step-decay, cosine, adam, line-search, barzilai-borwein, craig, conjugate-gradients.

    --vary takes shots, lr (the first rate) and the quantum schedulers' arguments, such as beta,
    every and clock_qubits. An image in --out then shows the result against the first key.

    \b
    Examples:
      hybridqml compare h2 --total-shots 1e6
      hybridqml compare friends.edges --methods minimize,spsa --out results
      hybridqml compare ising --shots 1000
      hybridqml compare digits --model mlp
      hybridqml compare diabetes
      hybridqml compare iris --vary beta=0.01,0.1 --vary shots=100,1000 --seeds 5
      hybridqml compare houses.csv --target price --rates 0.01,0.1 --seeds 5 --out results
    """
    options = variational.ProblemOptions(model, charge, active_electrons, active_orbitals, layers)
    for_tables = {
        "--target": target,
        "--classes": classes,
        "--batch-size": batch_size,
        "--standardize": standardize,
        "--max-passes": max_passes,
        "--drop": drop,
        "--drop-missing": drop_missing or None,
        "--one-hot": one_hot or None,
    }
    is_table = model in ("linear", "mlp") or _any_given(for_tables) is not None
    if total_shots or _is_optimizer_race(data, options, reading, is_table):
        others = for_tables | {"--rates": rates, "--shots": shots, "--vary": vary}
        if given := f"--model {model}" if model in ("linear", "mlp") else _any_given(others):
            raise InputError(
                f"{given} does not apply to a race of optimizers at equal --total-shots. "
                "Leave it out."
            )
        totals, folder = variational.parse_totals(total_shots or []), _folder_for(data, out)
        is_noisy = bool(noise or device)
        problem = variational.load(data, options, reading, is_noisy, guess_graph=False)
        with shared.prompt_interrupt(is_noisy and jobs == 1 and cluster is None):
            report = race_optimizers(
                problem,
                variational.make_device(seed, noise, device),
                totals,
                max_steps,
                seeds,
                shared.split_list(methods, str, "--methods"),
                seed=seed,
                n_jobs=jobs,
                cluster=cluster,
                checkpoint=folder and folder / "runs",
            )
        return _finish(report, "optimizers", as_json, out, folder)

    from hybridqml.compare.networks.mlp import MAX_CLASSES, compare_on_table
    from hybridqml.linalg.hhl.embedding import MAX_UNKNOWNS
    from hybridqml.tables.columns import Wanted, select
    from hybridqml.tables.reader import open_table
    from hybridqml.variational.examples import PROBLEMS

    model = model or _Model.linear
    is_mlp, is_circuit = model == "mlp", data.lower() in PROBLEMS and not Path(data).is_file()
    others = (
        {"--methods": methods, "--max-passes": max_passes} if is_mlp else {"--classes": classes}
    )
    if given := _any_given(others):
        raise InputError(f"{given} does not apply to --model {model}. Leave one of them out.")
    folder = _folder_for(data, out)
    sweep: dict[str, Any] = {
        "rates": shared.split_list(rates, float, "--rates") or None,
        "seeds": seeds or 1,
        "backend": shared.make_backend(_SHOTS if shots is None else shots, seed, noise, device),
        "n_jobs": jobs,
        "cluster": cluster,
        "checkpoint": folder and folder / "runs",
        "vary": _parse_vary(vary or []),
    }
    if is_circuit:
        if is_mlp or methods or _any_given(for_tables):
            raise InputError(
                f"{data} is a circuit, so leave out the options for tables and models. "
                "--methods needs --total-shots."
            )
        report = _race_circuit(PROBLEMS[data.lower()](), max_steps or _CIRCUIT_STEPS, sweep)
        return _finish(report, "circuit", as_json, out, folder)
    wanted = Wanted(target, drop or (), drop_missing, one_hot)
    if not is_mlp:
        wanted = replace(wanted, most_classes=2, most_features=MAX_UNKNOWNS - 1)
        if not (methods or max_passes):
            wanted = replace(wanted, classifier={"model": "mlp"}, classifiers_most=MAX_CLASSES)
    elif not classes:
        wanted = replace(wanted, most_classes=MAX_CLASSES if classes is None else 0)
    table, problems = open_table(data, reading)
    X, y = select(table, wanted, problems)
    assert y is not None
    if not is_mlp and y.dtype.kind == "O" and not problems:
        one = max(y, key=str)
        table.notes.append(f"fitting 1 for {one!r} and 0 for the other class.")
        y = (y == one).astype(float)
    shared.report_on(problems, table)
    source, is_system = Path(table.source).name, table.is_bundled and table.source in SYSTEMS
    del table

    standardize = not is_system if standardize is None else standardize
    with shared.prompt_interrupt(noise > 0 and jobs == 1 and cluster is None):
        if is_mlp:
            sweep |= {"steps": max_steps or _MLP_STEPS, "batch_size": batch_size or _MLP_BATCH}
            report = compare_on_table(X, y, classes, standardize, **sweep)
        else:
            from hybridqml.compare.least_squares.race import compare as run_comparison

            report = run_comparison(
                X,
                y,
                methods=shared.split_list(methods, str, "--methods") or None,
                batch_size=batch_size,
                standardize=standardize,
                intercept=not is_system,
                max_steps=max_steps,
                max_passes=max_passes,
                **sweep,
            )
    report.settings["data"] = f"{source}: {y.name}"
    return _finish(report, model, as_json, out, folder)


def _any_given(options: dict[str, Any]) -> str | None:
    """Return the first of these options that the user passed."""
    return next((option for option, value in options.items() if value is not None), None)


def _is_optimizer_race(
    data: str, options: variational.ProblemOptions, reading: ReadOptions, is_table: bool
) -> bool:
    """Return whether DATA calls for one, even without --total-shots."""
    if variational.is_name(data) and data.lower() not in _SCHEDULER_RACES:
        return True
    if options.model in (variational.MOLECULE, variational.MAXCUT):
        return True
    if not is_table and variational.model_by_suffix(data, reading):
        return True
    if given := options.given():
        raise InputError(
            f"{given[0]} is for a race of optimizers on a molecule or a graph. Pass --total-shots "
            "too, or leave it out."
        )
    return False


def _folder_for(data: str, out: Path | None) -> Path | None:
    """Check that --out can be written, and return it unless it is an image."""
    if out is None:
        return None
    from hybridqml.compare.report import FILES

    folder = None if out.suffix.lower() in output.IMAGE_SUFFIXES else out
    output.protect(data, [out, *(out / name for name in FILES), *out.glob("runs/*.json")])
    output.check_writable(out, is_folder=folder is not None)
    return folder


def _parse_vary(options: list[str]) -> dict[str, list[Any]]:
    vary: dict[str, list[Any]] = {}
    for option in options:
        key, _, text = option.partition("=")
        key, values = key.strip().replace("-", "_"), shared.split_list([text], _value, "--vary")
        if not (key and values) or "=" in text:
            raise InputError(
                f"--vary takes one key and its values, not {option!r}. Write --vary beta=0.1,0.3, "
                "and repeat the option for another key."
            )
        if key == "shots":  # as in --shots, 0 is exact
            values = [None if value == 0 else value for value in values]
        vary.setdefault(key, []).extend(values)
    return vary


def _value(word: str) -> Any:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(word)
    return {"true": True, "false": False, "none": None}.get(word.lower(), word)


def _race_circuit(problem: Any, steps: int, sweep: dict[str, Any]) -> Any:
    import pennylane as qml

    from hybridqml import AerDevice, compare_schedulers

    backend = sweep["backend"]
    snapshot = None if isinstance(backend.device, str) else backend.device
    device = AerDevice(noise_model=backend.noise_model, backend=snapshot)
    energy = qml.QNode(problem.expectation, device, shots=backend.shots)
    report = compare_schedulers(
        problem.angles, energy, steps=steps, optimum=problem.lowest(), **sweep
    )
    report.settings.update(data=problem.title, training_shots=backend.shots)
    return report


def _finish(report: Any, kind: str, as_json: bool, out: Path | None, folder: Path | None) -> None:
    from hybridqml.compare.table import labels_of, rows_of

    rows, is_budgeted = rows_of(report.runs), kind == "optimizers"
    vary = {} if is_budgeted else report.settings.get("vary", {})
    if as_json:
        facts = {key: report.settings[key] for key in _JSON_FACTS[kind]}
        output.show_json(facts | ({"vary": vary} if vary else {}) | {"methods": rows})
    elif is_budgeted:
        races.show_optimizers(report.settings, rows)
    else:
        named = zip(rows, labels_of(report.runs), strict=True)
        races.SHOW[kind](report.settings, [row | {"name": label} for row, label in named])
    if folder:
        report.save(folder)
        output.say(f"Saved the report in {folder}")
    elif out:
        figure = report.plot(by=next(iter(vary), None))
        output.save_files(out.parent, {out.name: image_bytes(figure, out.suffix[1:].lower())})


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
