"""`hybridqml pca`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hybridqml._files import csv_bytes, image_bytes
from hybridqml.cli import output, shared
from hybridqml.tables.options import ReadOptions

if TYPE_CHECKING:
    import pandas as pd

    from hybridqml.tables.table import Table

_SHOWN_COMPONENTS = 6
_MOST_KEYED = 10  # more numbers than this get a colour bar
_FILES = ("components.csv", "projection.csv", "histogram.png", "projection.png")


@shared.reads_files
def pca(
    reading: ReadOptions,
    data: shared.Data,
    components: Annotated[
        float | None, typer.Option(help="A count, or a share of variance below 1. [default: all]")
    ] = None,
    label: Annotated[
        str | None,
        typer.Option("--label", "--target", help="A column to leave out, and to colour points by."),
    ] = None,
    standardize: Annotated[bool, typer.Option(help="Scale each feature to unit variance.")] = False,
    method: Annotated[str, typer.Option(help="auto, phase or purity.")] = "auto",
    shots: shared.Shots = 0,
    noise: shared.Noise = 0.0,
    device: shared.Device = None,
    seed: shared.Seed = 0,
    out: Annotated[Path | None, typer.Option(help="A folder for two tables and two plots.")] = None,
    as_json: shared.Json = False,
    drop: shared.Drop = None,
    drop_missing: shared.DropMissing = False,
    one_hot: shared.OneHot = False,
) -> None:
    """Find principal components by phase estimation.

    Data sets: iris, diabetes, wine, breast-cancer, digits. Their targets are left out.

    \b
    Examples:
      hybridqml pca iris
      hybridqml pca flowers.csv --label species --standardize --components 2 --out results
    """
    import pandas as pd

    from hybridqml.pca.density import MAX_FEATURES
    from hybridqml.tables.columns import Wanted, select
    from hybridqml.tables.reader import open_table

    output.protect(data, [out / name for name in _FILES] if out else [])
    if out:
        output.check_writable(out, is_folder=True)
    table, problems = open_table(data, reading)
    has_label = label is not None or table.has_label
    columns = Wanted(
        label,
        drop or (),
        drop_missing,
        one_hot,
        has_label,
        most_features=MAX_FEATURES,
        role="label",
    )
    X, labels = select(table, columns, problems)
    shared.report_on(problems, table)
    colours = None
    if labels is not None:
        colours = _colours(labels, table.frame[labels.name])
        labels = _with_marks_of_gaps(labels, table)
    del table

    from hybridqml import QuantumPCA
    from hybridqml._inputs import as_array, standardize_columns

    if standardize:
        standardize_columns(values := as_array(X, "X", (2,)), centre=True)
        X = pd.DataFrame(values, X.index, X.columns, copy=False)
    wanted = int(components) if components is not None and components.is_integer() else components
    backend = shared.make_backend(shots, seed, noise, device)
    with shared.prompt_interrupt(noise > 0):
        model = QuantumPCA(wanted, method=method, backend=backend).fit(X)
    facts = {"samples": len(X), "features": X.shape[1], "feature_names": list(X.columns)}
    for name in ("explained_variance", "explained_variance_ratio", "standard_error", "components"):
        facts[name] = getattr(model, f"{name}_").tolist()
    (output.show_json if as_json else _show)(facts)
    if out:
        names = [f"PC{index + 1}" for index in range(model.n_components_)]
        loadings = pd.DataFrame(model.components_.T, columns=names)
        loadings.insert(0, "feature", facts["feature_names"])
        tables = loadings, _with_rows(pd.DataFrame(model.transform(X), columns=names), X, labels)
        figures = model.plot_histogram(), model.plot_projection(X, colours)
        contents = (
            *map(csv_bytes, tables),
            *(image_bytes(figure, "png") for figure in figures),
        )
        output.save_files(out, dict(zip(_FILES, contents, strict=True)))


def _colours(labels: pd.Series, values: pd.Series) -> pd.Series:
    """Return the labels for the plot: as numbers, if they are a quantity or read the same so."""
    values = values.loc[labels.index]
    if values.dtype.kind != "f" or values.nunique() != labels.nunique():
        return labels
    is_quantity = values.nunique() > _MOST_KEYED and not labels.str.match(r"0\d").any()
    reads_the_same = (values.map("{:.12g}".format) == labels)[labels.notna()].all()
    return values if is_quantity or reads_the_same else labels


def _with_marks_of_gaps(labels: pd.Series, table: Table) -> pd.Series:
    """Return the labels with the file's text in each gap, since NA or Nan may be a name."""
    if not (table.cells and labels.hasnans):
        return labels
    return labels.where(labels.notna(), table.cells([labels.name])[labels.name])


def _with_rows(scores: pd.DataFrame, X: pd.DataFrame, labels: pd.Series | None) -> pd.DataFrame:
    """Add each row's number in the file, and its label. They go last, so no score moves."""
    import pandas as pd

    from hybridqml.tables.text.names import distinct

    parts = [scores.set_axis(X.index), X.index.to_series(name="row")]
    if labels is not None:
        parts.append(labels)
    joined = pd.concat(parts, axis=1)
    return joined.set_axis(distinct(map(str, joined.columns)), axis=1)


def _show(facts: dict[str, Any]) -> None:
    output.show(f"{facts['samples']:,} samples, {facts['features']} features.\n")
    columns = (
        facts[name] for name in ("explained_variance", "standard_error", "explained_variance_ratio")
    )
    variances = [
        [f"PC{index}", f"{value:.6g}" + (f" ± {error:.2g}" if error else ""), f"{share:.2%}"]
        for index, (value, error, share) in enumerate(zip(*columns, strict=True), start=1)
    ]
    output.show_table(["component", "variance", "share"], variances)
    output.show()
    shown = facts["components"][:_SHOWN_COMPONENTS]
    loadings = zip(
        facts["feature_names"], *([f"{v:z.4f}" for v in row] for row in shown), strict=True
    )
    output.show_table(["feature", *(row[0] for row in variances[: len(shown)])], loadings)
