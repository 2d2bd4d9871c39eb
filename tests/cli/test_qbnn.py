"""What `hybridqml qbnn` reports, saves and applies."""

import json
from itertools import product

import numpy as np
import pandas as pd
import pytest

import hybridqml as hq
from hybridqml.cli.bits import held_out_rows
from hybridqml.cli.output import check_writable
from hybridqml.qbnn.search import Search

BITS = pd.DataFrame(product([0, 1], repeat=3), columns=list("abc"))
VOTES = BITS.assign(fate=np.where((BITS ^ [1, 0, 0]).sum(axis=1) > 1, "=sell", "keep"))


@pytest.fixture
def csv(tmp_path):
    def write(frame, name="t.csv"):
        frame.to_csv(tmp_path / name, index=False)
        return tmp_path / name

    return write


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def interrupt_searches(monkeypatch):
    def interrupt(search, *_):
        search.weights[:] = 1
        raise KeyboardInterrupt

    monkeypatch.setattr(Search, "improve", interrupt)


def test_a_folder_holds_one_run_and_keeps_a_finished_one(command, csv, tmp_path, monkeypatch):
    run = ["qbnn", csv(VOTES), "--out", out := tmp_path / "out"]
    assert command(*run) == 0
    assert (out / "probabilities.png").exists()
    assert command(*run, "--block", 2) == 0
    assert not (out / "probabilities.png").exists()
    interrupt_searches(monkeypatch)
    for _ in ("as this release saves it", "as earlier ones did"):
        before = contents(out)
        assert command(*run, "--block", 2) == 130
        assert contents(out) == before
        (out / "classifier.json").unlink(missing_ok=True)


def test_an_interrupted_run_is_kept_and_marked(command, csv, tmp_path, monkeypatch):
    interrupt_searches(monkeypatch)
    for _ in range(2):
        assert command("qbnn", csv(VOTES), "--block", 2, "--out", tmp_path / "out") == 130
        assert "Saved" in command.err
    assert command.json("qbnn", csv(VOTES), "--apply", tmp_path / "out")["rows"]
    assert "interrupted" in command.err


def test_out_is_checked_before_training(command, csv, tmp_path, monkeypatch):
    interrupt_searches(monkeypatch)
    (tmp_path / "out" / "weights.png").mkdir(parents=True)
    for out in (csv(VOTES) / "out", tmp_path / "out", tmp_path / "new" / ("n" * 300)):
        assert command("qbnn", csv(VOTES), "--out", out) == 1
        assert "Cannot" in command.err
    check_writable(tmp_path / "new" / "plot.png", is_folder=False)
    with pytest.raises(hq.InputError, match="is a folder"):
        check_writable(tmp_path / "out", is_folder=False)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["out", "t.csv"]


def test_new_rows_are_matched_by_name_and_encoded_as_in_training(command, csv, tmp_path):
    cars = pd.DataFrame({"colour": ["red", "blue"] * 6, "age": [9, 1, 8, 2] * 3})
    cars["fate"] = ["=sell", "keep"] * 6
    out = tmp_path / "out"
    assert command("qbnn", csv(cars), "--one-hot", "--binarize", "--out", out) == 0
    scores = command.json("qbnn", csv(cars), "--apply", out)["scores"]
    assert scores["class_confusion"] == [[6, 0], [0, 6]]
    assert (
        command.json("qbnn", csv(cars.rename(columns=str.upper)), "--apply", out)["scores"]
        == scores
    )
    assert "12 of 12 rows, 3 features, target 'FATE'" in command.err
    assert command("qbnn", csv(cars.replace("keep", "Keep")), "--apply", out) == 0
    assert "never saw the class(es) 'Keep'" in command.err
    assert command("qbnn", csv(cars.replace({"age": {8: "old"}})), "--apply", out) == 1
    assert "row 4, column 'age': 'old' is text" in command.err

    new = pd.DataFrame({"age": [7, None, 20], "owner": list("xyz"), "colour": "red"})
    found = command.corrected("qbnn", csv(new), "--apply", out, "--out", tmp_path / "p.csv")
    assert found == {"rows": [2, 4], "predictions": ["=sell", "=sell"], "scores": None}
    assert (tmp_path / "p.csv").read_text() == "row,predicted\n2,'=sell\n4,'=sell\n"
    assert command("qbnn", csv(new.assign(age=1, colour="pink")), "--apply", out) == 0
    assert "never saw 'colour=pink'" in command.err
    for options, message in [
        ([], "no column for 'colour=blue'"),
        (["--block", 2], "Leave out --block"),
        (["--out", out / "classifier.json"], "would replace"),
    ]:
        assert command("qbnn", csv(new[["owner", "age"]]), "--apply", out, *options) == 1
        assert message in command.err


def test_a_result_stands_beside_the_commonest_class(command, csv):
    assert command("qbnn", csv(BITS.assign(ill=BITS.prod(axis=1)))) == 0
    assert "get 5 of 8" in command.out
    assert "commonest class, '0', gets 87.5%, so this is no better" in command.out


@pytest.mark.parametrize("options", [["--layers", "3,3"], ["--pairs", "--held-out", 0]])
def test_three_classes_are_named_and_each_row_counts_once(options, command, csv, tmp_path):
    trees = pd.DataFrame(np.eye(3, dtype=int)[[0, 0, 0, 1, 1, 2]], columns=list("abc"))
    trees["tree"] = ["oak"] * 3 + ["elm"] * 2 + ["yew"]
    found = command.json("qbnn", csv(trees), *options, "--out", tmp_path / "out")
    assert found["classes"] == ["elm", "oak", "yew"]
    assert found["class_confusion"] == np.diag([2, 3, 1]).tolist()
    assert (found["commonest_class"], found["commonest_accuracy"]) == ("oak", 0.5)
    assert hq.GroverClassifier.load(tmp_path / "out").score(trees[list("abc")], trees.tree) == 1


def test_a_column_of_bits_per_output(command, csv, tmp_path):
    table = csv(BITS.assign(most=1 * (BITS.sum(axis=1) > 1), few=1 * (BITS.sum(axis=1) < 2)))
    assert command("qbnn", table, "--layers", "3,2", "--out", tmp_path / "out") == 0
    assert "bits of 'most', 'few'" in command.out
    assert json.loads((tmp_path / "out" / "cuts.json").read_text())["one_if_above"] == {}
    found = command.json("qbnn", table, "--apply", tmp_path / "out")
    assert found["predictions"][0] == [0, 1]
    assert found["scores"]["class_accuracy"] == 1


def test_a_class_that_training_never_saw_counts_as_wrong(command, csv):
    kinds = np.array(["a", "b"] * 6)
    kinds[np.flatnonzero(held_out_rows(12, 1 / 3, seed=0))[0]] = "z"
    found = command.json("qbnn", csv(pd.DataFrame({"x": [1, 5] * 6, "kind": kinds})), "--pairs")
    assert (found["held_out"]["classes"], found["held_out"]["correct"]) == (["a", "b", "z"], 3)
