"""`hybridqml qbnn`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hybridqml.cli import output, shared
from hybridqml.data.bundled import NETWORKS
from hybridqml.errors import InputError
from hybridqml.tables.options import ReadOptions

if TYPE_CHECKING:
    from hybridqml.tables.table import Table

_HELD_OUT, _BLOCK = 1 / 3, 8
_DEVICE_SHOTS = 20_000  # for a start and the histogram; a round of the search is one shot


@shared.reads_files
def qbnn(
    reading: ReadOptions,
    data: shared.Data,
    layers: Annotated[
        str | None, typer.Option(help="Inputs, then neurons per layer. [default: one neuron]")
    ] = None,
    thresholds: Annotated[
        str | None, typer.Option(help="One per layer, or per neuron. [default: a majority]")
    ] = None,
    connections: Annotated[
        list[str] | None,
        typer.Option(help="Once per layer, from the first: 'full', or inputs as '0,1;1,2'."),
    ] = None,
    activations: Annotated[
        str | None, typer.Option(help="threshold, exactly or parity: one for all, or per layer.")
    ] = None,
    target: shared.Target = None,
    classes: Annotated[str | None, typer.Option(help="Keep only these classes, as in 3,8.")] = None,
    binarize: Annotated[
        bool, typer.Option("--binarize", "--binarise", help="Cut each feature at its median.")
    ] = False,
    pairs: Annotated[
        bool,
        typer.Option(
            "--pairs", help="Train a neuron per pair of classes. Implies --binarize and --block 8."
        ),
    ] = False,
    held_out: Annotated[
        float | None,
        typer.Option(
            min=0,
            max=1,
            help="The share of rows to score on. [default: a third with --block or --binarize]",
        ),
    ] = None,
    block: Annotated[
        int | None, typer.Option(min=1, help="Search this many weights at a time, such as 8.")
    ] = None,
    start: Annotated[
        str | None, typer.Option(help="Start a single layer from HHL: lstsq or swap.")
    ] = None,
    method: Annotated[str, typer.Option(help="counting, qpe or qpe-doubled.")] = "counting",
    layout: Annotated[str, typer.Option(help="compact or textbook.")] = "compact",
    device: shared.Device = None,
    seed: shared.Seed = 0,
    out: Annotated[
        Path | None,
        typer.Option(help="A folder for the classifier and its plots; with --apply, a CSV file."),
    ] = None,
    apply: Annotated[
        Path | None,
        typer.Option(metavar="FOLDER", help="Do not train: classify DATA by what --out saved."),
    ] = None,
    as_json: shared.Json = False,
    drop: shared.Drop = None,
    drop_missing: shared.DropMissing = False,
    one_hot: shared.OneHot = False,
) -> None:
    """Train a binary network by Grover search.

    Features are 0/1 or -1/1. The target is too, or holds class names. The data sets edges-2x2 and
    edges-3x3 come with the networks of Wrighter (2023).

    \b
    Examples:
      hybridqml qbnn edges-2x2 --layers 4,2,1
      hybridqml qbnn digits --classes 3,8 --binarize --block 8
      hybridqml qbnn votes.csv --layers 3,2,1 --thresholds 2,1 --out results
      hybridqml qbnn new-votes.csv --apply results
      hybridqml qbnn iris --pairs
    """
    from hybridqml.cli import bits, qbnn_folder, qbnn_report
    from hybridqml.tables.columns import Wanted, select
    from hybridqml.tables.reader import open_table

    design: dict[str, Any] = {"layers": layers, "thresholds": thresholds}
    design |= {"connections": connections, "activations": activations}
    if apply:
        from hybridqml.cli.qbnn_apply import apply_saved

        design |= {"classes": classes, "pairs": pairs, "held-out": held_out, "block": block}
        _refuse_beside("--apply trains nothing", design | {"start": start, "device": device})
        apply_saved(apply, data, reading, target, drop_missing, out, as_json)
        return
    if pairs:
        _refuse_beside("--pairs builds its own networks", design)
        binarize, block = True, block or _BLOCK
    if out:
        output.protect(data, [out / name for name in qbnn_folder.FILES])
        qbnn_folder.check(out)
    table, doubts = open_table(data, reading)
    by_blocks: dict[str, Any] = {"block": _BLOCK} | (
        {} if layout == "compact" else {"layout": "compact"}
    )
    by_pairs = {} if any(design.values()) or layout != "compact" else {"pairs": True}
    # A suggested command drops identifiers, so its network is judged anew without them.
    for is_refused in (False, True):
        problems = list(doubts)
        wanted = Wanted(target, drop or (), drop_missing, one_hot, is_refused=is_refused)
        X, y = select(table, wanted, problems)
        assert y is not None
        shape = {} if pairs else _shape(table, X.shape[1], layers, thresholds, connections)
        sizes = shape.get("layers", [])
        X, labels, order = bits.labelled(table, X, y, sizes, classes, by_pairs, problems)
        if not pairs and not any("pairs" in problem.fix for problem in problems):
            bits.check_features(table, X, sizes, binarize, {} if block else by_blocks, problems)
        if not problems:
            break
    shared.report_on(problems, table)
    if held_out is None:
        held_out = _HELD_OUT if block or binarize else 0
    examples = bits.LabelledRows(X, labels, order, bits.held_out_rows(len(X), held_out, seed))

    from hybridqml import BinaryNetwork, GroverClassifier
    from hybridqml.qbnn.classifier import prepare_fit

    kinds = shared.split_list([activations or "threshold"], str, "--activations")
    firing = kinds if len(kinds) != 1 else kinds[0]
    model = GroverClassifier(
        block=block,
        backend=shared.make_backend(_DEVICE_SHOTS if device else 0, seed, device=device),
        network=None if pairs else BinaryNetwork(**shape, activations=firing),
        binarize=binarize,
        start=start,
        method=method,
        layout=layout,
    )
    # `fit` would discard the best weights so far on Ctrl-C.
    train = prepare_fit(model, *examples.part(held_out=False), order)
    try:
        train()
        facts = qbnn_report.facts_of(model, examples)
        (output.show_json if as_json else qbnn_report.show)(facts)
        plots = qbnn_folder.figures(model, examples, facts) if out else {}
    except KeyboardInterrupt:
        if out and all(net.weights.any() for net in model.networks_):
            qbnn_folder.save_interrupted(out, model, examples)
        raise
    if out:
        qbnn_folder.save(out, model, examples, plots, is_finished=True)


def _refuse_beside(reason: str, options: dict[str, Any]) -> None:
    if given := [f"--{name}" for name, value in options.items() if value]:
        raise InputError(f"{reason}. Leave out {', '.join(given)}.")


def _shape(
    table: Table,
    features: int,
    layers: str | None,
    thresholds: str | None,
    wiring: list[str] | None,
) -> dict[str, Any]:
    sizes = shared.split_list([layers or ""], int, "--layers")
    preset = NETWORKS.get(table.source, {}) if table.is_bundled else {}
    if preset and sizes in ([], preset["layers"]):
        table.notes.append("the thesis's thresholds and wiring are the defaults for these layers.")
    else:
        preset = {"layers": sizes or [features, 1]}
    shape: dict[str, Any] = dict(preset)
    if thresholds:
        shape["thresholds"] = shared.split_list([thresholds], int, "--thresholds")
    if wiring:
        lists = [
            None
            if layer == "full"
            else [shared.split_list([n], int, "--connections") for n in layer.split(";")]
            for layer in wiring
        ]
        shape["connections"] = lists + [None] * (len(shape["layers"]) - 1 - len(lists))
    return shape
