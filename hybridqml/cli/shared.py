"""Options that several commands have."""

from __future__ import annotations

import functools
import inspect
import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hybridqml.cli.output import say
from hybridqml.errors import InputError
from hybridqml.tables.options import ReadOptions
from hybridqml.tables.problems import Fault, TableError

if TYPE_CHECKING:
    from hybridqml.backend import Backend
    from hybridqml.tables.table import Table

Data = Annotated[
    str,
    typer.Argument(
        metavar="DATA", help="A table's file, - for standard input, or a bundled data set's name."
    ),
]
Target = Annotated[
    str | None, typer.Option(help="The target column's name or number. [default: the last]")
]
Drop = Annotated[list[str] | None, typer.Option(help="Columns to leave out, separated by commas.")]
DropMissing = Annotated[
    bool, typer.Option("--drop-missing", help="Leave out rows with missing values.")
]
OneHot = Annotated[bool, typer.Option("--one-hot", help="Make a 0/1 column of each text value.")]
Shots = Annotated[
    int, typer.Option(min=0, help="Shots per measurement; 0 for exact probabilities.")
]
Seed = Annotated[int, typer.Option(min=0, help="The seed of every random choice.")]
Noise = Annotated[
    float, typer.Option(min=0, max=1, help="Depolarising error per CNOT. Slow; needs shots.")
]
Device = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="An IBM snapshot to simulate, such as torino. Needs shots."),
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]


def _file_options(
    encoding: Annotated[
        str | None, typer.Option(help="The file's encoding, such as cp1250.")
    ] = None,
    delimiter: Annotated[str | None, typer.Option(help="One character, 'tab' or 'space'.")] = None,
    decimal: Annotated[str | None, typer.Option(help="The decimal mark: '.' or ','.")] = None,
    header: Annotated[
        bool | None, typer.Option("--header/--no-header", help="Whether a row names the columns.")
    ] = None,
    skip_rows: Annotated[int, typer.Option(min=0, help="Rows to skip at the top.")] = 0,
    sheet: Annotated[str | None, typer.Option(help="An .xlsx sheet, or an .npz array.")] = None,
    skip_footer: Annotated[
        int | None, typer.Option(min=0, help="Rows to skip at the end. [default: any totals]")
    ] = None,
    missing: Annotated[
        list[str] | None, typer.Option(help="Another mark of a missing value.")
    ] = None,
) -> ReadOptions:
    return ReadOptions(
        encoding, delimiter, decimal, header, skip_rows, sheet, skip_footer, missing or ()
    )


def reads_files(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the file options, gathered into its `reading` argument."""
    own = dict(inspect.signature(command, eval_str=True).parameters)
    added = inspect.signature(_file_options, eval_str=True).parameters
    del own["reading"]

    @functools.wraps(command)
    def gathered(**arguments: Any) -> None:
        reading = _file_options(**{name: arguments.pop(name) for name in added})
        command(reading=reading, **arguments)

    parameters = [*own.values(), *added.values()]
    gathered.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    gathered.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return gathered


def make_backend(shots: int, seed: int, noise: float = 0.0, device: str | None = None) -> Backend:
    """Return the backend that the options describe."""
    from hybridqml.backend import Backend, depolarizing_noise
    from hybridqml.backend.qiskit.snapshots import snapshot_named

    if (noise or device) and not shots:
        raise InputError("Noise is sampled, so it needs shots. Pass --shots 20000.")
    if device is not None:
        if noise:
            raise InputError("A device has its own noise. Leave out --noise.")
        return Backend(snapshot_named(device), shots=shots, seed=seed)
    model = depolarizing_noise(noise) if noise else None
    return Backend(shots=shots or None, seed=seed, noise_model=model)


@contextmanager
def prompt_interrupt(wanted: bool) -> Iterator[None]:
    """Let Ctrl-C end the process at once. Python would first wait out a slow, noisy circuit."""
    if not wanted:
        yield
        return
    previous = signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)


def report_on(problems: list[Fault], *tables: Table) -> None:
    """Say what the reader decided. Then stop if anything stands in the way, or show the data."""
    from hybridqml.tables.summary import of_whole

    for table in tables:
        for note in dict.fromkeys(table.notes):
            say(f"Note: {table.source}: {note}")
    if problems:
        raise TableError(*problems)
    for table in tables:
        say("\n".join([*(table.summary or of_whole(table)), ""]))


def split_list(values: list[str] | None, kind: Callable[[str], Any], option: str) -> list[Any]:
    """Return the items of an option that is repeated, separated by commas, or both."""
    items = [item for value in values or [] for item in value.replace(",", " ").split()]
    try:
        return [kind(item) for item in items]
    except ValueError as error:
        raise InputError(f"{option} takes numbers separated by commas, not {items}.") from error
