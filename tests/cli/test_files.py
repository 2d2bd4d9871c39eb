"""Files as people save them must give the clean file's result, under every command."""

import io
import re

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

import hybridqml as hq

HOUSES = pd.DataFrame(
    {
        "Größe": [54.5, 120.25, -33, 78.125, 95, 1040.5],
        "Zimmer": [2, 4, 1, 3, 3, 12],
        "Preis€": [1250.5, 3400.75, 800, 2100.1, 2950, 15000.25],
    }
)
VOTES = pd.DataFrame({"Jürgen": [0, 1, 1, 0, 1], "Zoë": [1, 1, 0, 0, 1], "Preis€": [1, 1, 0, 0, 1]})


def text(frame, encoding="utf-8", above="", **options):
    return (above + frame.to_csv(**{"index": False} | options)).encode(encoding)


def written(write):
    write(file := io.BytesIO())
    return file.getvalue()


FORMS = {
    "byte-order mark": lambda f: text(f, "utf-8-sig"),
    "utf-16": lambda f: text(f, "utf-16", sep="\t"),
    "unmarked utf-16": lambda f: text(f, "utf-16-be"),
    "windows": lambda f: text(f, "cp1252", lineterminator="\r\n"),
    "decimal commas": lambda f: text(f, sep=";", decimal=","),
    "quoted decimal commas": lambda f: text(f, decimal=","),
    "declared delimiter": lambda f: text(f, above="sep=;\n", sep=";"),
    "title": lambda f: text(f, above="Survey of 2024, part 2\n\n"),
    "padded title": lambda f: text(f, above="Survey;;\n", sep=";", decimal=","),
    "no header": lambda f: text(f, header=False),
    "numbered header": lambda f: text(f.set_axis(range(f.shape[1]), axis=1), index=True),
    "blank rows": lambda f: text(f).replace(b"\n", b"\n\n", 3) + b",,\n \n",
    "index": lambda f: text(f.set_axis(f.index[::-1]), index=True),
    "trailing delimiter": lambda f: text(f, lineterminator="\n").replace(b"\n", b",\n"),
    "aligned": lambda f: f.to_string(index=False).encode(),
    "savetxt": lambda f: written(lambda file: np.savetxt(file, f, header="a b c")),
    "xlsx": lambda f: written(lambda file: f.to_excel(file, startrow=2, startcol=1)),
    "npy": lambda f: written(lambda file: np.save(file, f.to_numpy())),
}


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_forms(form, command, tmp_path):
    (houses := tmp_path / "houses").write_bytes(FORMS[form](HOUSES))
    (votes := tmp_path / "votes").write_bytes(FORMS[form](VOTES))
    (rhs := tmp_path / "rhs").write_bytes(FORMS[form](HOUSES[["Preis€"]]))
    named = form not in ("no header", "numbered header", "savetxt", "npy")
    target = ["--target", "PREIS€"] if named else []
    data = HOUSES.to_numpy()

    found = command.json("compare", houses, *target, "--methods", "line-search")
    residual = np.linalg.lstsq(np.column_stack([data[:, :2], np.ones(6)]), data[:, 2])[1][0]
    assert (found["samples"], found["features"]) == (6, 2)
    assert found["optimal_loss"] == pytest.approx(residual / 6)

    found = command.json("pca", houses, "--components", 1)
    assert found["explained_variance"] == pytest.approx(np.linalg.eigvalsh(np.cov(data.T))[-1:])
    assert not named or found["feature_names"] == list(HOUSES)

    found = command.json("qbnn", votes, *target, "--thresholds", 1)
    assert (found["samples"], found["correct"]) == (5, 4)

    found = command.json("solve", houses, rhs, "--ridge", 1e5)
    expected = np.linalg.solve(data.T @ data + 1e5 * np.eye(3), data.T @ data[:, 2])
    assert found["x"] == pytest.approx(expected, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("content", "message", "flags", "rows"),
    [
        (
            "a,b,y\n1,2,3\n\n4,,6\n7,8,8\n1,1,5\n",
            "row 4, column 'b'.*missing",
            ["--drop-missing"],
            3,
        ),
        ("a,b,y\nNA,NA,NA\n4,5,6\n7,8,8\n", "row 2, column 'a'.*missing", ["--drop-missing"], 2),
        ("a,day,y\n1,2024-01-02,3\n4,2024-01-03,7\n", "row 2, column 'day'", ["--drop", "DAY"], 2),
        ("a,b,y\n1,2,3\n4,five,6\n7,8,8\n", "row 3, column 'b': 'five'", ["--drop", "2"], 3),
        ("a\ty\n1,234\t3\n2,500\t7\n", "decimals or thousands", ["--decimal", ","], 2),
        ("a,b,y\ncm,cm,kg\n1,2,3\n4,5,7\n", "both look like a header", ["--skip-rows", "2"], 2),
        ("0,1,2\n4,5,6\n7,8,8\n1,1,5\n", "column numbers or data", ["--header"], 3),
        ("a,2020,2021\n1,2,3\n4,5,7\n", "row 1.*--header", ["--header"], 2),
        ("a,y\n1,2\n3,4,5\n6,7\n8,8\n", "row 3 has more than", None, None),
        ("a,y\n1,2\n6,7\n3,4,5,6\n8,8\n", "row 4 has more than", None, None),
        ("a,y\n1,2,,5\n3,4\n6,7\n8,8\n", "row 2 has more than", None, None),
        ("a,b,y\nAnn,,5\nBob,1,2\nCy,2,1\nDi,3,5\n", "row 2, column 'a'", None, None),
        ("a b c y\n1 2 3\n4 5 7\n2 2 1\n", "more names than", None, None),
        ("2020,2021\n1,2\n4,5\n7,8\n1,1\n2,3\n", "column numbers or data", ["--header"], 5),
        ("a;y\n1.5;2\n3,5;4\n", "mixes decimal", None, None),
        ('a,y\n1,2\n3,"4\n5,6\n', "quotation mark", None, None),
        ("a,y\n", "no rows", None, None),
        ("", "empty", None, None),
        ("PK\x03\x04junk", "not a readable .xlsx", None, None),
        ("\x00\x00\x01\x02\x03", "not text", None, None),
    ],
)
def test_doubtful_files_name_the_cause_and_a_flag_that_works(
    content, message, flags, rows, command, tmp_path
):
    (path := tmp_path / "table.csv").write_text(content)
    for arguments in (["compare", path], ["pca", path], ["qbnn", path], ["solve", path, path]):
        assert command(*arguments) == 1
        assert re.search(message, command.err), command.err
    if flags:
        assert command("compare", path) == 1
        assert flags[0] in command.err
        assert command.json("compare", path, "--methods", "line-search", *flags)["samples"] == rows


@pytest.mark.slow
def test_a_fault_far_down_a_long_file_is_placed(command, tmp_path):
    (path := tmp_path / "long.csv").write_text("a,y\n" + "1.5,2\n" * 600_000 + "3,oops\n")
    assert command("compare", path) == 1
    assert "row 600002, column 'y': 'oops'" in command.err


def test_a_table_past_the_limit_is_refused_unread(command, tmp_path):
    np.lib.format.open_memmap(path := tmp_path / "big.npy", "w+", np.int8, (3_000_000, 20))
    assert command("pca", path) == 1
    assert "past the limit of 50,000,000 cells" in command.err


@pytest.mark.parametrize("dense", [False, True])
def test_matrix_market_and_complex_text(dense, command, tmp_path):
    A = np.array([[2, 1j], [0, -3]])
    scipy.io.mmwrite(tmp_path / "A.mtx", A if dense else scipy.sparse.coo_array(A))
    (tmp_path / "b.txt").write_text("1+2j, -3\n")
    found = command.json("solve", tmp_path / "A.mtx", tmp_path / "b.txt")
    x = np.array(found["x"]) + 1j * np.array(found["x_imaginary"])
    assert x == pytest.approx(np.linalg.solve(A, [1 + 2j, -3]), abs=2e-3)


def test_class_names(command, tmp_path):
    VOTES.assign(kind=["yes", "yes", "no", "no", "yes"]).to_csv(
        path := tmp_path / "v.csv", index=False
    )
    assert command.json("qbnn", path)["correct"] == 5
    assert "fire for 'yes'" in command.err
    assert command("pca", path) == 1
    assert "--label 'kind'" in command.err
    assert command.json("pca", path, "--label", "Kind")["features"] == 3


@pytest.mark.slow
def test_names_stay_text(command, tmp_path):
    names = ["=SUM(A1)", "[bold]x[/bold]\x1b[31m", r"$\oops$"]
    HOUSES.set_axis(names, axis=1).to_csv(path := tmp_path / "t.csv", index=False)
    assert command("pca", path, "--label", names[2], "--components", 1, "--out", tmp_path) == 0
    assert r"[bold]x[/bold]\x1b[31m" in command.out
    assert pd.read_csv(tmp_path / "components.csv").feature[0] == "'=SUM(A1)"
    assert command("compare", path, "--methods", "adam", "--out", tmp_path) == 0
    assert hq.Report.load(tmp_path).plot().axes[0].get_title("left") == r"t.csv: \$\oops\$"


@pytest.mark.parametrize("first", ["Ann,,5", "Ann,,"])
@pytest.mark.parametrize("header", ["name,x,y\n", "Survey,2024,\nname,x,y\n", "2024\nname,x,y\n"])
def test_a_first_row_with_gaps_is_data(header, first, command, tmp_path):
    (path := tmp_path / "t.csv").write_text(f"{header}{first}\nBob,1.5,2\nCy,2,1\nDi,3,5\n")
    assert command("pca", path, "--label", "name") == 1
    assert f"row {header.count(chr(10)) + 1}, column 'x': the value is missing" in command.err


def test_a_first_row_with_a_gap_is_no_header(command, tmp_path):
    (path := tmp_path / "t.csv").write_text("1,,yes\n0,0,no\n0,1,no\n1,0,no\n1,1,yes\n")
    assert command("qbnn", path) == 1
    assert "row 1, column 'column 2': the value is missing" in command.err


def test_an_index_with_repeats_or_gaps_is_left_out(command, tmp_path):
    pd.concat([HOUSES, HOUSES]).to_csv(repeated := tmp_path / "repeated.csv")
    HOUSES.drop(index=2).reset_index().to_csv(filtered := tmp_path / "filtered.csv", index=False)
    for path in (repeated, filtered):
        assert command.json("pca", path, "--components", 1)["feature_names"] == list(HOUSES)


def test_the_decimal_mark_is_found_far_down(command, tmp_path):
    (path := tmp_path / "t.csv").write_text("a;b\n" + "1;2\n" * 600 + "1,500;2\n")
    found = command.json("pca", path, "--components", 1)["explained_variance"]
    assert found == pytest.approx([np.var([1] * 600 + [1.5], ddof=1)])


def test_text_and_errors_in_a_workbook(command, tmp_path):
    pd.DataFrame({"a": [0.5, "1,250", 2]}).to_excel(path := tmp_path / "t.xlsx", index=False)
    assert command("pca", path) == 1
    found = command.json("pca", path, "--decimal", ",")["explained_variance"]
    assert found == pytest.approx([np.var([0.5, 1.25, 2], ddof=1)])
    pd.DataFrame({"a": [0.5, "#DIV/0!", 2, 3]}).to_excel(path, index=False)
    assert command("pca", path) == 1
    assert "row 3, column 'a': the value is missing" in command.err


def test_small_systems_are_not_misread(command, tmp_path):
    A, b = tmp_path / "A", tmp_path / "b"
    pd.DataFrame([[2, 1], [1, 3]]).to_csv(A, index=False)
    pd.Series([3, 5]).to_csv(b, index=False)
    assert command("solve", A, b) == 1
    assert command.json("solve", A, b, "--header")["x"] == pytest.approx([0.8, 1.4], abs=2e-3)
    b.write_text("3\n5\n")
    A.write_text("%%MatrixMarket matrix coordinate integer general\n2 2 2\n1 1 1.5\n2 2 2.5\n")
    assert command.json("solve", A, b)["x"] == pytest.approx([2, 2], abs=3e-3)
    A.write_text("%%MatrixMarket matrix coordinate real general\n2 2 2\n1 1 1 5\n2 2 2\n")
    assert command("solve", A, b) == 1


@pytest.mark.parametrize("names", [("-", "+"), ("none", "some")])
def test_classes_named_like_gaps(names, command, tmp_path):
    VOTES.assign(kind=[names[bit] for bit in VOTES["Zoë"]]).to_csv(tmp_path / "v", index=False)
    assert command.json("qbnn", tmp_path / "v")["samples"] == 5


@pytest.mark.slow
def test_several_columns_are_dropped_at_once(command, tmp_path):
    HOUSES.assign(**{"id": range(6), "a,b": 1}).to_csv(path := tmp_path / "t.csv", index=False)
    found = command.json("pca", path, "--drop", "ID,Zimmer", "--drop", "a,b")
    assert found["feature_names"] == ["Größe", "Preis€"]


def test_advice_names_the_commands_options(command, tmp_path):
    (A := tmp_path / "A").write_text("1 0\n0 100\n")
    (b := tmp_path / "b").write_text("0.2\n1\n")
    assert command("solve", A, b, "--shots", 500) == 1
    assert re.search(r"about \d\d,000 shots.*--amplify.*--shots 0", command.err), command.err
