"""The commands show what they read, point at what looks wrong, and give advice that is safe."""

import re

import numpy as np
import pandas as pd
import pytest

from hybridqml import InputError, LimitError
from hybridqml.tables.columns import Wanted, select
from hybridqml.tables.options import ReadOptions
from hybridqml.tables.reader import open_table
from hybridqml.tables.summary import of_whole
from hybridqml.tables.text import delimited

QUICK = ("--methods", "craig")
STEADY = [round(2 + 0.37 * (7 * k % 30), 2) for k in range(30)]


@pytest.fixture
def file(tmp_path):
    def write(content):
        if isinstance(content, dict):
            content = pd.DataFrame(content).to_csv(index=False)
        (path := tmp_path / "t.csv").write_text(content, encoding="utf-8")
        return path

    return write


def read(path, **options):
    table, problems = open_table(str(path), ReadOptions(**options))
    assert not problems
    return table


def notes_of(path):
    select(table := read(path), Wanted(has_target=False), [])
    return " ".join(table.notes)


def cells_of(text):
    return [re.split(r"  +", line.strip()) for line in text.splitlines()]


def test_the_summary_is_of_the_rows_that_are_kept(command, file):
    path = file("town,area,price\nAsh,1.5,20\nElm,,990\nAsh,4,30\nOak,2,70\n")
    command.json("compare", path, "--one-hot", "--drop-missing", *QUICK)
    assert cells_of(command.err)[:5] == [
        [f"Read {path}: 3 of 4 rows, 3 features, target 'price'."],
        ["column", "kind", "range", "gaps"],
        ["town", "text", "2 values: 'Ash', 'Oak'", "0"],
        ["area", "numbers", "1.5 to 4", "1"],
        ["price (target)", "whole numbers", "20 to 70", "0"],
    ]


def test_a_wide_table_takes_few_lines_and_shows_its_gaps_and_target(file):
    frame = pd.DataFrame(np.arange(180.0).reshape(3, 60) ** 2).add_prefix("c")
    frame.loc[1, "c50"] = None
    select(table := read(file(dict(frame))), Wanted("c40", drop_missing=True), [])
    *_, target, gapped, rest = cells_of("\n".join(table.summary))
    assert (len(table.summary), target[0], gapped[::3]) == (14, "c40 (target)", ["c50", "1"])
    assert rest == ["49 more", "whole numbers", f"81 to {179**2}", "0"]


def test_a_table_whose_columns_were_not_chosen(file):
    table = read(file("a,b,c\n1,x,\n,,\n3,,\n,x,\n"))
    assert cells_of("\n".join(of_whole(table)))[2:] == [
        ["a", "whole numbers", "1 to 3", "1"],
        ["b", "text", "1 value: 'x'", "1"],
        ["c", "empty", "3"],
    ]


def test_solve_and_qbnn_show_what_they_read(command, file, tmp_path):
    (b := tmp_path / "b").write_text("1\n0\n")
    command.json("solve", file("2 1\n1 3\n"), b)
    assert ["all 2", "whole numbers", "1 to 3", "0"] in cells_of(command.err)
    assert "b: 2 rows, 1 column." in command.err
    command.json("qbnn", file("a,y\n0,0\n1,1\n1,1\n"))
    assert "3 of 3 rows, 1 feature, target 'y'" in command.err


@pytest.mark.parametrize(
    ("values", "code"),
    [
        ([*STEADY, -200, -200], -200),
        ([*STEADY, 9999], 9999),
        ([*STEADY, -99.9, 999, 999], -99.9),
        ([*(100 * value for value in range(30)), -2000, -2000], -2000),
        ([*STEADY, 480], None),
        ([*STEADY, 0, 0, 0], None),
        ([*range(-1, 30), -1], None),
        ([0, 1000] * 9, None),
    ],
)
def test_a_code_for_a_missing_value(values, code, file):
    notes = notes_of(path := file({"a": values}))
    assert f"--missing {code} " in notes if code else not notes
    if code:
        assert read(path, missing=[str(code)]).frame.a.isna().sum() == values.count(code)


def test_a_code_that_is_data_elsewhere(file):
    columns = {"pulse": [0, 0, *range(70, 100)], "children": [0, 1, 2, 3] * 8}
    assert "also take it out of 'children'" in notes_of(file(columns))


@pytest.mark.parametrize(
    ("name", "values", "is_key"),
    [
        ("PatientID", [7 * k % 30 + 500 for k in range(30)], True),
        ("Sample code number", [k * k for k in range(30)], True),
        ("case", range(1, 31), True),
        ("paid", [k * k for k in range(30)], False),
        ("room number", [1, 2, 3] * 10, False),
        ("heat index", STEADY, False),
    ],
)
def test_an_identifier_among_the_features(name, values, is_key, file):
    assert ("--drop" in notes_of(file({"a": STEADY, name: values}))) == is_key


def test_a_header_that_is_one_name_short(file):
    path = file("Title\n\nday,level\n2001-01,3.5,7\n2001-02,4.5,8\n")
    assert re.search("one name short.*--skip-rows 3", notes_of(path))
    assert read(path, skip_rows=3).frame.shape == (2, 3)


@pytest.mark.parametrize(
    ("cells", "delimiter", "values"),
    [
        (['"$604,000"', "$950", '"($1,200)"', "-$5"], ",", [604000, 950, -1200, -5]),
        (["1.234,50 €", "7 €", "-", "2,25"], ";", [1234.5, 7, np.nan, 2.25]),
        (["12.5%", "-3 %", "0", "NA"], ",", [0.125, -0.03, 0, np.nan]),
        (["4.5", "(95.5)", "7-", "1"], ",", [4.5, -95.5, -7, 1]),
        (["USD 3.459", "USD 2"], "\t", [3.459, 2]),
    ],
)
def test_amounts(cells, delimiter, values, file):
    path = file(
        "".join(f"{cell}{delimiter}{'k' if cell == 'v' else 5}\n" for cell in ["v", *cells])
    )
    assert read(path).frame.v.tolist() == pytest.approx(values, nan_ok=True)


def test_amounts_in_a_workbook_and_percentiles_as_names(file, tmp_path):
    pd.DataFrame({"v": ["12.480 €", "3,50 €"]}).to_excel(book := tmp_path / "t.xlsx", index=False)
    assert read(book).frame.v.tolist() == [12480, 3.5]
    assert list(read(file("mean,25%,75%\n2,1,4\n5,3,8\n")).frame) == ["mean", "25%", "75%"]


@pytest.mark.parametrize(
    ("cells", "options"),
    [
        (["$5", "€6", "$7", "€9"], []),
        (["1.5 kg", "2.5 kg", "4.0 kg", "3.1 kg"], []),
        (["5%", "6%", "7%", "15"], []),
        (["2024-01-01", "2024-01-02", "2024-01-03", "2024-01-04"], ["--target", "y"]),
        (["Ash", "Elm", "Oak", "Ash"], ["--model", "linear"]),
        (["Ash", "Elm", "Oak", "Ash"], ["--model=linear"]),
        ([None] * 4, ["--target", "y"]),
    ],
)
def test_no_command_is_offered_that_asks_for_something_else(cells, options, command, file):
    assert command("compare", file({"a": STEADY[:4], "b": STEADY[4:8], "y": cells}), *options) == 1
    assert "column 'y'" in command.err
    assert "hybridqml compare" not in command.err


def test_thousands_are_offered_only_on_evidence(command, file):
    found = command.corrected("pca", file("a;b\n12.480;1\n870;1\n3.100;1\n"), "--components", 1)
    assert found["explained_variance"] == pytest.approx([np.var([12480, 870, 3100], ddof=1)])
    assert command("pca", file("a;b\n12.480;1\n3.100;2\n")) == 1
    assert command.err.endswith("--decimal . for 12.48, or --decimal , for 12480.\n")
    assert command("pca", file("a;b\n1.125;1\n2;2\n")) == 1
    assert "hybridqml pca" not in command.err


@pytest.mark.parametrize(
    "content",
    [
        "a,b\n1.5,2,\n3,4,\n",
        "a,b\n1.5,2,,,\n3,4,,,\n",
        "a;b;,,\n1,5;2;,\n3;4;\n",
        "a;b,,\n1,5;2,,\n3;4,0,\n",
        "day,a,b\n,,$\nMon,1.5,2\nTue,3,4\n",
        "# Readings\n#\n# a,b\n#\n1.5,2\n3,4\n",
        "# a b\n# -----\n1.5 2\n3 4\n",
        "# a,b\n# saved on Monday\n1.5,2\n3,4\n",
        "day;a;b\n07.03;1,5;2\n12.11;3;4\n",
        "```csv\nday,a,b\nMon,1.5,2\nTue,3,4\n```\n",
        "a   b\n--- ---\n1.5 2\n=====\n3   4\n",
        "a,b\n\uff11\uff0e\uff15,2\n3,\uff14\n",
    ],
)
def test_names_and_numbers_survive(content, file):
    frame = read(file(content)).frame.drop(columns="day", errors="ignore")
    assert frame.to_dict("list") == {"a": [1.5, 3], "b": [2, 4]}


@pytest.mark.parametrize(
    ("content", "values"),
    [
        ("4.5,1,(2)\n1,3,0\n2-,0,7\n", [[4.5, 1, -2], [1, 3, 0], [-2, 0, 7]]),
        ("1,2,\n3,4\n5,6,\n", [[1, 2], [3, 4], [5, 6]]),
        ("1,2\n#DIV/0!,4\n5,6\n", [[1, 2], [np.nan, 4], [5, 6]]),
        ("Survey,2024,\n1.5,2,3,\n4,5,7,\n", [[1.5, 2, 3], [4, 5, 7]]),
    ],
)
def test_numbers_without_names(content, values, file):
    frame = read(file(content)).frame
    np.testing.assert_array_equal(frame, values)
    assert frame.columns[0] == "column 1"


def test_a_long_text_file_stops_at_the_limit(file, monkeypatch):
    monkeypatch.setattr("hybridqml.tables.table.MAX_CELLS", 10)
    with pytest.raises(LimitError, match="past the limit"):
        read(file("1.5,2\n" * 6))


def test_a_file_far_past_the_limit_is_refused_unread(file, monkeypatch):
    monkeypatch.setattr("hybridqml.tables.table.MAX_CELLS", 100_000)
    monkeypatch.delattr(pd, "read_csv")
    with pytest.raises(LimitError, match="past the limit"):
        read(file("1.5,2\n" * 200_000))


@pytest.mark.parametrize("row", [2, 3, 4, 5, 6])
@pytest.mark.parametrize("extra", [",9", ",,9", ",,,9"])
def test_a_long_row_is_refused_wherever_a_chunk_begins(row, extra, file, monkeypatch):
    monkeypatch.setattr("hybridqml.tables.text.delimited._CHUNK_CELLS", 9)
    lines = ["a,b", *(f"{k}.5,{k * k}{extra * (k == row)}" for k in range(30))]
    with pytest.raises(InputError, match=f"row {row + 2} "):
        read(file("\n".join(lines)))


def test_minus_one_among_ages_gets_a_note(command, file):
    ages = [-1, -1, *range(18, 76)]
    assert command("compare", file({"age": ages, "y": STEADY * 2}), *QUICK) == 0
    assert "--missing" in command.err


def test_an_empty_column_is_no_target_and_surnames_are_no_features(command, file):
    columns = {"surname": [f"N{k % 40}x" for k in range(90)], "a": STEADY * 3, "y": range(90)}
    found = command.corrected("compare", file(columns | {"spare": None}), *QUICK)
    assert (found["samples"], found["features"]) == (90, 1)
    assert "target 'y'" in command.err


@pytest.mark.slow
def test_like_problems_are_one(command, file):
    path = file({f"c{k}": [None, *STEADY] for k in range(60)} | {"y": [1, *STEADY]})
    assert command("pca", path) == 1
    problem, _, offer = command.err.splitlines()
    assert "Likewise in 59 more columns: 'c1'" in problem
    assert offer.endswith("t.csv --drop-missing")


@pytest.mark.parametrize(
    ("others", "gaps"), [(["EU", "APAC"], 0), (["YES", "NO"], 4), (["Ash", "Elm"], 4), ([1, 2], 4)]
)
def test_na_is_judged_by_its_whole_column(others, gaps, file, monkeypatch):
    monkeypatch.setattr(delimited, "_CHUNK_CELLS", 4)
    path = file({"v": [*others, *["NA"] * 4], "a": STEADY[:6]})
    assert read(path).frame.v.isna().sum() == gaps
    assert read(path, missing=["NA"]).frame.v.isna().sum() == 4


def test_projections_name_their_rows(command, file, tmp_path):
    path = file("Survey\n\nrow,a,b\n=x,1,2\ny,,3\nz,4,9\nw,3,1\n")
    options = "--label", "row", "--drop-missing", "--standardize", "--out", tmp_path / "out"
    assert command("pca", path, *options) == 0
    saved = pd.read_csv(tmp_path / "out" / "projection.csv")
    assert list(saved)[:3] == ["PC1", "PC2", "row"]
    assert saved.iloc[:, 2:].to_numpy().tolist() == [[4, "'=x"], [6, "z"], [7, "w"]]


@pytest.mark.parametrize(("job", "out"), [("pca", "o"), ("compare", "o"), ("compare", "o.png")])
def test_out_is_checked_before_any_work(job, out, command, file):
    assert command(job, "iris", "--out", file("") / out) == 1
    assert "--out" in command.err
    assert not command.out
    assert "Read iris" not in command.err
