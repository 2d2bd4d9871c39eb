"""A suggested command loses no category, keeps no identifier, and is not refused itself."""

import numpy as np
import pandas as pd
import pytest

ROWS = np.arange(40)
PLAIN = pd.DataFrame({"pay": 7 * ROWS % 40 + 0.5, "age": 11 * ROWS % 37 + 20})
QUICK = ("--methods", "craig")


@pytest.fixture
def file(tmp_path):
    def write(content):
        text = content if isinstance(content, str) else content.to_csv(index=False)
        (path := tmp_path / "t.csv").write_text(text)
        return path

    return write


def csv(frame, **options):
    return frame.to_csv(**{"index": False} | options)


TOP, REST = PLAIN[:25], PLAIN[25:]
YEARS = {"pay": "2020", "age": "2021"}


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (csv(TOP) + csv(REST[:5]) + "\ufeff" + csv(REST[5:]), []),
        (
            csv(TOP, sep=";", decimal=",")
            + csv(REST.rename(columns=str.upper), sep=";", decimal=","),
            [],
        ),
        (csv(TOP, index=True) + "Total,1,2\n\nPage 2\n" + csv(REST, index=True), []),
        (csv(TOP.rename(columns=YEARS)) + csv(REST.rename(columns=YEARS)), ["--header"]),
    ],
    ids=["concatenated", "capitals", "pages", "years"],
)
def test_tables_under_one_header_are_joined(content, options, command, file):
    found = command.json("pca", file(content), *options)
    assert (found["samples"], found["features"]) == (40, 2)
    assert found["explained_variance"] == pytest.approx(np.linalg.eigvalsh(PLAIN.cov())[::-1])
    assert "the header is repeated in row" in command.err


def test_a_repeated_header_is_no_category(command, file):
    votes = pd.DataFrame({"tax": list("ynyy"), "party": list("LRLL")})
    path = file(csv(votes) * 2)
    assert command("qbnn", path, "--one-hot") == 1
    assert command.err.endswith("Pass --header or --no-header.\n")
    found = command.json("qbnn", path, "--one-hot", "--header")
    assert (found["feature_names"], found["classes"]) == (["tax=n", "tax=y"], ["L", "R"])


@pytest.mark.parametrize("below", [REST[["age", "pay"]], REST.set_axis(["Lohn", "Alter"], axis=1)])
def test_another_header_is_named(below, command, file):
    assert command("pca", file(csv(TOP) + csv(below)), "--one-hot") == 1
    assert "row 27" in command.err
    assert "looks like another header" in command.err
    assert "--missing" not in command.err


@pytest.mark.parametrize("level", ["5 or more", "<1", "many"])
def test_a_rare_level_among_a_few_numbers_is_a_category(level, command, file):
    path = file(PLAIN.assign(rooms=[level, *(ROWS[1:] % 3 + 2)])[["rooms", "pay"]])
    found = command.corrected("pca", path, "--components", 1)
    assert (found["samples"], found["features"]) == (40, 5)
    assert f"rooms={level}" in found["feature_names"]


@pytest.mark.parametrize(
    ("frame", "cause"),
    [
        (PLAIN.assign(age=["90+", *PLAIN.age[1:]]), "'90+'"),
        (PLAIN.assign(pay=["<0.5", *PLAIN.pay[1:]]), "'<0.5'"),
        (PLAIN.assign(y=["0", "1", "2", "3+"] * 10), "'3+'"),
        (PLAIN.assign(pay=["other", *PLAIN.pay[1:]], y=["other", "own"] * 20), "'other'"),
        (
            PLAIN.assign(
                pay=PLAIN.pay.mask(ROWS % 10 == 0), job=["none", *"aaaabbbbb"] * 4, y=ROWS
            ),
            "every row with 'none' has a gap",
        ),
    ],
    ids=["top code", "below detection", "in the target", "a class too", "always with a gap"],
)
def test_no_command_drops_the_rows_of_a_category(frame, cause, command, file):
    assert command("compare", file(frame), *QUICK) == 1
    assert cause in command.err
    assert "hybridqml compare" not in command.err
    assert "identify" not in command.err


def test_a_third_class_is_kept(command, file):
    path = file(pd.DataFrame({"x": [1, 5, 9] * 4, "kind": ["ash", "elm", "oak"] * 4}))
    assert command.corrected("qbnn", path)["classes"] == ["ash", "elm", "oak"]
    assert command("qbnn", path, "--thresholds", 1) == 1
    assert "--pairs" not in command.err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "values"),
    [("case", ROWS + 1), ("customer_id", 900 - 3 * ROWS), ("ticket", [f"T{k}x" for k in ROWS])],
)
def test_a_command_drops_an_identifier(name, values, command, file):
    frame = PLAIN.assign(**{name: values}, ill=ROWS % 2)[:16]
    assert command.corrected("qbnn", file(frame))["feature_names"] == ["pay", "age"]
    path = file(frame.assign(pay=frame.pay.mask(frame.index == 3)))
    assert command.corrected("compare", path, *QUICK)["features"] == 2
    assert name not in command.corrected("pca", path, "--components", 1)["feature_names"]


def test_bits_beside_an_identifier_need_no_cuts(command, file):
    path = file(pd.DataFrame({"id": ROWS, "a": ROWS % 2, "y": ROWS % 2}))
    assert command.corrected("qbnn", path, "--layers", "1,1")["samples"] == 40
    assert command.complaint.endswith("--drop id\n")


def test_an_identifier_is_never_offered_as_the_target(command, file):
    path = file(PLAIN.assign(id=ROWS, day=pd.date_range("2024-01-01", periods=40)))
    assert command.corrected("compare", path, *QUICK)["features"] == 1
    assert "--target age" in command.complaint


def test_solve_names_only_its_own_options(command, file, tmp_path):
    np.savetxt(b := tmp_path / "b", ROWS)
    command("solve", file(PLAIN.assign(age=[9999, *PLAIN.age[1:]])), b)
    assert "9999 lies far" in command.err
    assert "--drop" not in command.err
