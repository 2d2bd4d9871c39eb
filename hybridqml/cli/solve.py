"""`hybridqml solve`."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hybridqml.cli import output, shared
from hybridqml.errors import InputError
from hybridqml.tables.options import ReadOptions
from hybridqml.tables.problems import Fault, doubt, read_past_doubts

if TYPE_CHECKING:
    from hybridqml.linalg.results import Solution
    from hybridqml.tables.table import Table

    Reader = Callable[[ReadOptions], Table]


@shared.reads_files
def solve(
    reading: ReadOptions,
    matrix: Annotated[Path, typer.Argument(metavar="A", help="The matrix's file.")],
    rhs: Annotated[Path, typer.Argument(metavar="B", help="The right-hand side's file.")],
    tol: Annotated[float, typer.Option(help="The largest relative error, without shots.")] = 1e-3,
    method: Annotated[str, typer.Option(help="hhl, qsvt, or auto: HHL where it fits.")] = "auto",
    kappa: Annotated[
        float | None, typer.Option(min=1, help="A's condition number or more, for QSVT.")
    ] = None,
    lstsq: Annotated[
        bool, typer.Option("--lstsq", help="Solve by least squares, even if A is square.")
    ] = False,
    ridge: Annotated[float, typer.Option(min=0, help="A penalty on |x|^2; implies --lstsq.")] = 0.0,
    shots: shared.Shots = 0,
    amplify: Annotated[
        bool, typer.Option("--amplify", help="Use amplitude amplification.")
    ] = False,
    noise: shared.Noise = 0.0,
    device: shared.Device = None,
    seed: shared.Seed = 0,
    as_json: shared.Json = False,
) -> None:
    """Solve Ax = b by HHL or QSVT, or by least squares if A is not square.

    The files may be in any format of the other commands, or Matrix Market. One may be - for
    standard input.

    \b
    Examples:
      hybridqml solve A.csv b.csv
      hybridqml solve A.mtx b.txt --shots 100000 --amplify --json
      hybridqml solve A.mtx b.txt --method qsvt --kappa 50
    """
    A, b, names = _read_system(matrix, rhs, replace(reading, is_matrix=True))

    from hybridqml.linalg import least_squares, methods
    from hybridqml.linalg.hhl.embedding import check_unknowns

    backend = shared.make_backend(shots, seed, noise, device)
    run: Callable[..., Solution] = partial(methods.solve, method=method, kappa=kappa)
    if lstsq or ridge or A.shape[0] != A.shape[1]:
        check_unknowns(A.shape[1], "A")  # first, for no other --method would get past it
        if method not in ("auto", "hhl"):
            raise InputError(f"Least squares is solved by HHL, not {method!r}. Leave out --method.")
        output.say(f"Note: solving a {A.shape[0]}×{A.shape[1]} system by least squares.")
        run = partial(least_squares.lstsq, ridge=ridge)
    with shared.prompt_interrupt(noise > 0):
        result = run(A, b, tol=tol, backend=backend, amplify=amplify)
    if as_json:
        output.show_json(_as_plain(result))
    else:
        _show(result, [re.sub(r"^column (\d+)$", r"x\1", name) for name in names])


def _read_system(matrix: Path, rhs: Path, reading: ReadOptions) -> tuple[Any, Any, Iterable[str]]:
    from hybridqml.tables.columns import as_matrix
    from hybridqml.tables.reader import reader_of

    if str(matrix) == str(rhs) == "-":
        raise InputError("Standard input can hold A or b, and not both. Name a file for one.")
    with ExitStack() as files:
        read = partial(_read_both, reader_of(str(matrix), files), reader_of(str(rhs), files))
        (left, right), problems = read_past_doubts(read, reading)
    A = as_matrix(left, problems)
    b = as_matrix(right, problems).to_numpy()
    if b.shape[1] == 1 or b.shape == (1, A.shape[0]) != (1, 1):
        b = b.ravel()
    if len(b) != A.shape[0]:
        problems.append(Fault(f"A has {A.shape[0]} rows but b has {len(b)}. They must match."))
    shared.report_on(problems, left, right)
    return A, b, getattr(A, "columns", (f"x{number + 1}" for number in range(A.shape[1])))


def _read_both(left: Reader, right: Reader, options: ReadOptions) -> tuple[Table, Table]:
    from hybridqml.tables.reader import densified

    first = left(options)
    # In one column, "1,5" could be two cells or a decimal. Read it as the matrix's file was read.
    second = densified(right(replace(options, likely_decimal=first.likely_decimal)))
    A, b = first.frame, second.frame
    starts = (list(each.iloc[0]) == list(range(each.shape[1])) for each in (A, b))
    if options.header is None and len(A) > A.shape[1] > 1 and A.index[0] == 1 and all(starts):
        raise doubt(
            f"The first rows of {first.source} and {second.source} could be pandas' column "
            "numbers or data. Pass --header or --no-header.",
            header=True,
        )
    return first, second


def _as_plain(result: Solution) -> dict[str, Any]:
    x, cost = result.x, result.resources
    return {
        "x": (x.real if x.is_complex() else x).tolist(),
        "x_imaginary": x.imag.tolist() if x.is_complex() else None,
        "standard_error": result.standard_error.tolist(),
        "bias": None if result.bias is None else result.bias.tolist(),
        "error_bound": result.error_bound,
        "success_probability": result.success_probability.tolist(),
        "fit_quality": None if result.fit_quality is None else result.fit_quality.tolist(),
        "classical_factor": result.classical_factor,
        **{name: getattr(cost, name) for name in ("qubits", "clock_qubits", "circuits", "shots")},
        "degree": cost.degree,
    }


def _show(result: Solution, names: list[str]) -> None:
    x, errors = (t.reshape(len(names), -1).tolist() for t in (result.x, result.standard_error))
    rows = [
        [name, *(f"{v:.6g}" + (f" ± {e:.2g}" if e else "") for v, e in zip(*row, strict=True))]
        for name, *row in zip(names, x, errors, strict=True)
    ]
    count = len(x[0])
    output.show_table(
        ["", *(["x"] if count == 1 else [f"x for b{i + 1}" for i in range(count)])], rows
    )
    cost = result.resources
    output.show(
        f"\nThe method's relative error is at most {result.error_bound:.2g}. "
        f"{cost.circuits} circuits of up to {cost.qubits} qubits, "
        + (f"of degree {cost.degree:,}; " if cost.degree else f"{cost.clock_qubits} in the clock; ")
        + (f"{cost.shots:,} shots." if cost.shots else "exact probabilities.")
    )
    if result.bias is not None:
        output.show("The error bars include an estimate of the bias from noise.")
    if result.classical_factor:
        output.show("The matrix's polar factor was applied to b classically, before the circuit.")
    if result.fit_quality is not None:
        qualities = ", ".join(f"{value:.6g}" for value in result.fit_quality.reshape(-1).tolist())
        output.show(f"Fit quality: {qualities}")
