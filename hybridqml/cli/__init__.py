"""The `hybridqml` command. Heavy imports wait until a subcommand runs, to keep `--help` quick."""

from __future__ import annotations

import sys
import warnings
from typing import Annotated

import typer

from hybridqml._version import __version__
from hybridqml.cli import compare, minimize, pca, qbnn, solve
from hybridqml.cli.messages import report
from hybridqml.errors import HybridQMLError

_app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _command in (compare.compare, minimize.minimize, solve.solve, qbnn.qbnn, pca.pca):
    _app.command()(_command)


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"hybridqml {__version__}")
        raise typer.Exit


@_app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Hybrid quantum-classical training on the qiskit.aer simulator.

    \b
    Examples:
      hybridqml minimize h4
      hybridqml compare digits --model mlp
    """


def _options_of(words: list[str]) -> set[str]:
    command = getattr(typer.main.get_command(_app), "commands", {}).get(words[0])
    return {name for option in getattr(command, "params", ()) for name in option.opts}


def main(arguments: list[str] | None = None) -> None:
    """Run the command, and turn the package's errors into a message and an exit status."""
    words = sys.argv[1:] if arguments is None else arguments

    def show_warning(message: Warning | str, *_: object, **__: object) -> None:
        report("Warning", message, words, _options_of(words))

    with warnings.catch_warnings():
        warnings.showwarning = show_warning
        try:
            _app(arguments, prog_name="hybridqml")
        except HybridQMLError as error:
            report("Error", error, words, _options_of(words))
            raise SystemExit(1) from None
        except KeyboardInterrupt:
            raise SystemExit(130) from None
