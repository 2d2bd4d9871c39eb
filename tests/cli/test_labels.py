"""A label, a class or a category is text, in every format and command."""

import csv
import gzip
import io
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hybridqml as hq

QUICK_MLP = ("--model", "mlp", "--max-steps", 5, "--rates", 0.01)


def frame_of(labels, repeats=1):
    rows = np.arange(len(labels) * repeats)
    columns = {"a": rows % len(labels) * 10 + rows % 3, "b": rows * rows % 7}
    return pd.DataFrame(columns | {"kind": [*labels] * repeats})


def saved(frame, folder):
    frame.to_csv(path := folder / "t.csv", index=False)
    return path


def last_column(path):
    return [row[-1] for row in csv.reader(path.read_text().splitlines())][1:]


def as_arff(frame, path):
    kinds = ",".join(frame.kind)
    header = f"@relation r\n@attribute a real\n@attribute b real\n@attribute kind {{{kinds}}}\n"
    path.write_text(f"{header}@data\n{frame.to_csv(index=False, header=False)}")


def as_npz(frame, path):
    with path.open("wb") as file:
        np.savez(file, X=frame[["a", "b"]].to_numpy(), kind=np.array(list(frame.kind), "S"))


def as_libsvm(frame, path):
    path.write_text("".join(f"{kind} 1:{a} 2:{b}\n" for a, b, kind in frame.to_numpy()))


WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "with an index": lambda frame, path: frame.to_csv(path, sep="\t"),
    "gzip": lambda frame, path: path.write_bytes(gzip.compress(frame.to_csv().encode())),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "parquet": pd.DataFrame.to_parquet,
    "arff": as_arff,
    "npz": as_npz,
    "libsvm": as_libsvm,
}


@pytest.mark.slow
@pytest.mark.parametrize("form", WRITERS)
def test_labels_are_written_back_from_every_format(form, command, tmp_path):
    labels = ["0042", "42", "3.50", "3.5", "+1", "-1", "2e3", "12345678901234567891"]
    WRITERS[form](frame_of(labels), path := tmp_path / "t.xlsx")
    assert command("pca", path, "--label", 3, "--components", 1, "--out", tmp_path) == 0
    assert last_column(tmp_path / "projection.csv") == labels


@pytest.mark.slow
@pytest.mark.parametrize(
    ("labels", "write"),
    [
        (["TRUE", "false", "TRUE", "false"], WRITERS["csv"]),
        (["$5", "$7.50", "$1,200", "$9"], WRITERS["csv"]),
        (["18\u201325", "26\u201340", "41", "7"], WRITERS["csv"]),
        ([f"{k:03}" for k in range(30)] + ["A17"], WRITERS["csv"]),
        (["1,10", "1,1", "2,50", "3,0"], WRITERS["xlsx"]),
        ([2**60 + k for k in range(4)], WRITERS["parquet"]),
    ],
    ids=["truth", "amounts", "ranges", "one word among numbers", "commas", "long integers"],
)
def test_labels_that_could_be_read_as_something_else(labels, write, command, tmp_path):
    write(frame_of(labels), path := tmp_path / "t.xlsx")
    assert command("pca", path, "--label", "kind", "--components", 1, "--out", tmp_path) == 0
    assert last_column(tmp_path / "projection.csv") == list(map(str, labels))


@pytest.mark.slow
@pytest.mark.parametrize("form", ["csv", "gzip", "xlsx", "parquet", "npz"])
@pytest.mark.parametrize("labels", [["Ann", "Nan", "NA", "?", "Bo"], ["1", "NA", "3", "", "5"]])
def test_a_label_that_looks_like_a_gap_keeps_its_row(labels, form, command, tmp_path):
    WRITERS[form](frame := frame_of(labels), path := tmp_path / "t.xlsx")
    found = command.json("pca", path, "--label", "kind", "--out", tmp_path)
    variances = np.linalg.eigvalsh(frame[["a", "b"]].cov())[::-1]
    assert found["explained_variance"] == pytest.approx(variances)
    assert last_column(tmp_path / "projection.csv") == labels


def test_a_row_without_a_label_is_dropped_on_request(command, tmp_path):
    path = saved(frame_of(["Ann", "", "Bo", "Cy"]), tmp_path)
    assert command.json("pca", path, "--label", "kind", "--drop-missing")["samples"] == 3


def test_labels_from_standard_input_keep_their_rows(command, tmp_path, monkeypatch):
    text = "Title\n\nzip,a,b\n0101,1,2\n\n0202,,3\n0303,4,9\n0404,3,1\nTotal,8,15\n"
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
    assert command("pca", "-", "--label", "zip", "--drop-missing", "--out", tmp_path) == 0
    assert last_column(tmp_path / "projection.csv") == ["0101", "0303", "0404"]


@pytest.mark.parametrize(
    ("classes", "options"),
    [
        (["01", "1", "1.0"], ["--pairs", "--drop", "b"]),
        (["1.10", "1.1"], ["--binarize", "--drop", "b"]),
        (["+1", "-1"], ["--binarize", "--drop", "b"]),
        (["True", "False"], ["--pairs"]),
    ],
    ids=str,
)
def test_classes_are_saved_and_applied_as_written(classes, options, command, tmp_path):
    path, out = saved(frame := frame_of(classes, 4), tmp_path), tmp_path / "out"
    found = command.json("qbnn", path, *options, "--held-out", 0, "--out", out)
    assert sorted(found["classes"]) == sorted(classes)
    assert sorted(hq.GroverClassifier.load(out).classes_) == sorted(classes)
    found = command.json("qbnn", path, "--apply", out, "--out", tmp_path / "p.csv")
    assert found["scores"]["class_confusion"] == (4 * np.eye(len(classes))).tolist()
    assert last_column(tmp_path / "p.csv") == found["predictions"] == list(frame.kind)


def test_classes_are_picked_as_written(command, tmp_path):
    path = saved(frame_of(["7", "007", "8.0"], 4), tmp_path)
    found = command.json("qbnn", path, "--binarize", "--held-out", 0, "--classes", "007,8")
    assert (found["classes"], found["samples"]) == (["007", "8.0"], 8)


def test_a_new_spelling_is_a_new_class_unless_pandas_made_it(command, tmp_path):
    run, out = ("qbnn", saved(frame_of(["7", "8"], 3), tmp_path)), tmp_path / "out"
    assert command(*run, "--pairs", "--held-out", 0, "--out", out) == 0
    saved(frame_of(["007", "8"], 3), tmp_path)
    assert command.json(*run, "--apply", out)["scores"]["class_accuracy"] == 0.5
    assert "never saw the class(es) '007'" in command.err
    saved(frame_of([7.0, 8.0], 3), tmp_path)
    found = command.json(*run, "--apply", out)
    assert (found["predictions"], found["scores"]["class_accuracy"]) == ([7, 8] * 3, 1)
    assert "took '7.0' for '7'" in command.err


def test_a_released_classifier_still_reads_its_own_table(command, tmp_path):
    """It saved 2.0 as 2, 007 as 7 and 250.10 as 250.1."""
    table = pd.DataFrame({"doors": ["2.0", "more"] * 3, "code": ["007", "250.10"] * 3})
    released = Path(__file__).with_name("released_classifier.json")
    found = command.json("qbnn", saved(table, tmp_path), "--apply", released)
    assert found["predictions"] == ["7", "250.1"] * 3
    assert found["scores"]["class_confusion"] == [[3, 0], [0, 3]]
    assert "never saw" not in command.err


def test_categories_are_encoded_as_written(command, tmp_path):
    table = pd.DataFrame({"version": ["3.1", "3.10", "dev"] * 4, "ok": ["no", "yes", "no"] * 4})
    run, out = ("qbnn", saved(table, tmp_path)), tmp_path / "out"
    found = command.json(*run, "--one-hot", "--pairs", "--held-out", 0, "--out", out)
    assert found["feature_names"] == ["version=3.1", "version=3.10", "version=dev"]
    saved(table[table.version != "dev"], tmp_path)
    assert command.json(*run, "--apply", out)["predictions"] == ["no", "yes"] * 4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("classes", "options"),
    [(["E11", "2.5", "2.50"], []), (["1", "01", "2"], []), (["2.5", "2.50", "3"], ["--classes"])],
    ids=str,
)
def test_a_network_in_a_race_gets_every_class(classes, options, command, tmp_path):
    path = saved(frame_of(classes, 8), tmp_path)
    assert command("compare", path, *QUICK_MLP, *options, "--out", tmp_path / "out") == 0
    assert hq.Report.load(tmp_path / "out").settings["classes"] == 3
