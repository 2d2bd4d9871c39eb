"""Nothing is lost or misread, and a failed run ends with a command that works."""

import os
import pickle
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import hybridqml as hq
from hybridqml.tables.footer import without_footer
from hybridqml.tables.options import ReadOptions

FLOWERS = hq.data.load("iris")[0][::5].set_axis(list("abcd"), axis=1).reset_index(drop=True)
QUICK = ("--methods", "craig")


def saved(frame, folder, below="", **options):
    (path := folder / "t.csv").write_text(frame.to_csv(**{"index": False} | options) + below)
    return path


@pytest.mark.slow
@pytest.mark.parametrize("job", [["pca"], ["compare", *QUICK], ["qbnn", "--binarize"]])
def test_no_output_replaces_the_input(job, command, tmp_path):
    table = saved(FLOWERS.assign(d=FLOWERS.d > 1), tmp_path)
    assert command(*job, table, "--out", tmp_path / "first") == 0
    for index, output in enumerate(p for p in (tmp_path / "first").rglob("*") if p.is_file()):
        output.write_bytes(table.read_bytes())
        (link := tmp_path / f"link{index}").symlink_to(output)
        os.link(output, twin := tmp_path / f"twin{index}")
        for source in (output, link, twin):
            assert command(*job, source, "--out", tmp_path / "first" / "runs" / "..") == 1
            assert "would replace the input" in command.err
        assert output.read_bytes() == table.read_bytes()


@pytest.mark.parametrize("first", [(4, 1, 0), (1, 2, 3), (0, 1, 2)])
@pytest.mark.parametrize(
    "title",
    [
        "# stiffness matrix",
        "A =\n",
        "Stiffness matrix",
        "% K in N/m, 3 3",
        "# name: A\n# rows: 3",
        "# a b c",
    ],
)
def test_a_title_above_a_matrix(title, first, command, tmp_path):
    A = np.column_stack([first, (1, 7, 2), (3, 2, 9)])
    (tmp_path / "A").write_text(f"{title}\n" + "".join(" %d %d %d\n" % tuple(row) for row in A))  # noqa: UP031
    np.savetxt(tmp_path / "b", A.sum(axis=1), header="the load")
    assert command.json("solve", tmp_path / "A", tmp_path / "b")["x"] == pytest.approx(
        [1] * 3, abs=0.01
    )


def test_matlabs_common_factor_is_not_skipped(command, tmp_path):
    (A := tmp_path / "A").write_text("A =\n\n   1.0e+03 *\n\n  4.0 1.0\n  1.0 5.0\n")
    assert command("solve", A, A) == 1
    assert "'1.0e+03 *' shows" in command.err


@pytest.mark.parametrize("years", [(2019, 2020, 2021, 2022), (2020, 2010, 2000, 1990)])
def test_a_header_of_years(years, command, tmp_path):
    path = saved((500 * FLOWERS[:4]).set_axis(years, axis=1), tmp_path)
    assert command.corrected("pca", path, "--components", 1)["feature_names"] == list(
        map(str, years)
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "footer",
    [["sum"], ["mean"], ["sum", "mean"], "Total,,40,\n", "Source: a survey\n"],
    ids=str,
)
def test_totals_are_left_out_with_a_note(footer, command, tmp_path):
    below = (
        footer
        if isinstance(footer, str)
        else FLOWERS.agg(footer).round(2).to_csv(index=False, header=False)
    )
    path = saved(FLOWERS, tmp_path, below)
    assert command.json("compare", path, *QUICK)["samples"] == 30
    assert "left out the last" in command.err
    if isinstance(footer, list):
        kept = command.json("compare", path, *QUICK, "--skip-footer", 0)["samples"]
        assert kept == 30 + len(footer)


def test_rows_of_data_are_not_taken_for_totals():
    rng = np.random.default_rng(0)
    for _ in range(300):
        shape, top = (rng.integers(4, 12), rng.integers(2, 6)), rng.choice([2, 4, 10])
        frame = pd.DataFrame(rng.integers(top, size=shape).astype(float))
        assert len(without_footer(frame, ReadOptions(), [])) == len(frame)


@pytest.mark.parametrize("delimiter", [" ", ","])
def test_records_over_two_lines(delimiter, command, tmp_path):
    rows = [list(FLOWERS), *FLOWERS.astype(str).to_numpy()]
    lines = [
        "Flowers, as measured",
        *(delimiter.join(part) for r in rows for part in (r[:3], r[3:])),
    ]
    (path := tmp_path / "t").write_text("\n".join(lines))
    found = command.json("pca", path, "--components", 1)
    assert found["explained_variance"] == pytest.approx(np.linalg.eigvalsh(FLOWERS.cov())[-1:])
    assert found["feature_names"] == list(FLOWERS)
    path.write_text("\n".join(lines[:20] + lines[21:]))
    assert command("pca", path, "--drop-missing") == 1
    assert "row 21 has 3 cells where 1 are due" in command.err


def test_control_characters_leave_an_svg_whole(command, tmp_path):
    path = saved(FLOWERS.rename(columns={"d": "d\x01\x1b"}), tmp_path)
    assert command("compare", path, *QUICK, "--out", tmp_path / "race.svg") == 0
    assert ElementTree.parse(tmp_path / "race.svg").getroot().tag.endswith("svg")


MESSY = pd.DataFrame(
    {
        "the id": [f"flower {index}" for index in range(30)],
        "--day": pd.date_range("2024-01-01", periods=30),
        "it's": ["Ash", "Elm", "Oak"] * 10,
        "rare": [1.0, 2.0] + [None] * 28,
        "a": FLOWERS.a.astype(object).mask(FLOWERS.index == 3, "n.d."),
        "b": FLOWERS.b.mask(FLOWERS.index == 5),
        "d": FLOWERS.d,
        "kind": np.repeat(["setosa", "versicolor", "virginica"], 10),
    }
)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("job", "samples"),
    [
        (["compare", *QUICK], 28),
        (["compare", "--max-steps", 5, "--rates", 0.01], 22),
        (["compare", "--target", "a", *QUICK], 28),
        (["pca", "--components", 2], 28),
        (["qbnn"], 19),
    ],
    ids=str,
)
def test_one_run_names_every_problem_and_a_command_that_works(job, samples, command, tmp_path):
    (path := tmp_path / "my table.csv").write_text("u," * 7 + "u\n" + MESSY.to_csv(index=False))
    assert command.corrected(*job, path)["samples"] == samples
    for name in ("both look like a header", "'the id'", "'--day'", "it's", "'rare'", "'n.d.'"):
        assert name in command.complaint


def test_one_hot_columns_are_pandas(command, tmp_path):
    path = saved(frame := MESSY[["it's", "kind", "d"]], tmp_path)
    design = pd.get_dummies(frame[["it's", "kind"]], dtype=float)
    residual = frame.d - design @ np.linalg.lstsq(design, frame.d)[0]
    found = command.json("compare", path, "--one-hot", *QUICK)
    assert (found["features"], found["optimal_loss"]) == (6, pytest.approx((residual**2).mean()))


def test_a_table_of_words_alone_and_a_linear_fit_of_two_classes(command, tmp_path):
    votes = pd.DataFrame({"tax": list("ynyyn"), "farm": list("nnyyy"), "party": list("LRLLR")})
    for header in (True, False):
        path = saved(votes, tmp_path, header=header)
        assert command.corrected("qbnn", path, "--thresholds", 3)["correct"] == 5
    assert command.corrected("compare", path, *QUICK)["optimal_loss"] == pytest.approx(0, abs=1e-12)


def test_errors_carry_their_arguments_and_users_words_are_left_alone(command, tmp_path):
    with pytest.raises(hq.InputError, match="n_components=9") as caught:
        hq.QuantumPCA(9).fit(FLOWERS)
    assert pickle.loads(pickle.dumps(caught.value)).arguments == ["n_components"]
    assert command("pca", "iris", "--components", 9) == 1
    assert "--components 9 is more" in command.err
    assert command("pca", "iris", "--label", "shots=None") == 1
    assert "'shots=None'" in command.err


def test_text_that_only_passes_for_categories(command, tmp_path):
    prices = saved(FLOWERS[:8].assign(d=[f"{n}.50 kg" for n in range(8)]), tmp_path)
    assert command("compare", prices, "--model", "mlp") == 1
    assert command("pca", prices, "--one-hot") == 1
    assert "numbers with a unit" in command.err
    towns = saved(FLOWERS[:4].assign(a=["Né", "Ne\u0301", "Ash", "ash."]), tmp_path)
    assert command.json("pca", towns, "--one-hot", "--components", 1)["features"] == 6
    assert "'Ash' and 'ash.' count as two" in command.err


def test_a_row_of_units_under_some_names(command, tmp_path):
    (path := tmp_path / "t").write_text("town,a,b\n,cm,kg\nAsh,1,2\nElm,4,3\nAsh,2,9\n")
    found = command.json("pca", path, "--label", "town", "--components", 1)
    assert (found["feature_names"], found["samples"]) == (["a", "b"], 3)


PEOPLE = "name,x,y\nA,1,2\nB,2,5\nC,4,4\nD,3,3\nE,5,9\n"


@pytest.mark.parametrize(
    ("content", "options", "shape"),
    [
        (PEOPLE + "Total,15,23\nCount,5,5\nSource: a survey\n", ["--drop", "name"], (5, 2)),
        (
            PEOPLE + "Subtotal,15,23\nF,1,1\nSubtotal,1,1\nGrand Total,16,24\n",
            ["--drop", "name"],
            (6, 2),
        ),
        (PEOPLE + "Max,2,2\n", ["--drop", "name"], (6, 2)),
        (pd.concat([FLOWERS, FLOWERS.describe()]).to_csv(), [], (30, 4)),
        ("a b y\n1 10 7\n2 30 2\n  20 3\n4 50 4\n", ["--drop", "y", "--drop-missing"], (3, 2)),
        ("a b y\n1 2 3\n4 5\n2 7 1\n8 3\n5 5 9\n6 1\n", ["--drop-missing"], (3, 3)),
        ("smoker,sex,ill\ny,f,ill\nn,m,well\nn,f,well\n", ["--one-hot"], (3, 6)),
        ("doors,y\n" + "2,1\n4,5\nmore,2\n" * 4, ["--one-hot"], (12, 4)),
        ("@relation r\n@attribute a {NA,EU}\n@data\nNA\nEU\nNA\n", ["--one-hot"], (3, 2)),
    ],
    ids=range(9),
)
def test_the_rows_and_columns_that_are_data(content, options, shape, command, tmp_path):
    (path := tmp_path / "t").write_text(content)
    found = command.json("pca", path, "--components", 1, *options)
    assert (found["samples"], found["features"]) == shape


def test_a_system_from_r_and_printouts_that_hold_no_matrix(command, tmp_path):
    (A := tmp_path / "A").write_text('"V1" "V2"\n"1" 2 0\n"2" 1 4\n')
    (b := tmp_path / "b").write_text('"x"\n"1" 2\n"2" 9\n')
    assert command.json("solve", A, b)["x"] == pytest.approx([1, 2], abs=0.01)
    for text in ("# type: diagonal matrix\n2\n4\n", "1/2 1/3\n1 4\n2 1\n"):
        A.write_text(text)
        assert command("solve", A, b) == 1
        assert "does not list plain entries" in command.err


@pytest.mark.parametrize(("classes", "is_offered"), [(3, True), (1001, False)])
def test_a_network_is_offered_only_for_classes_that_it_takes(
    classes, is_offered, command, tmp_path
):
    rows = np.arange(4004)
    frame = pd.DataFrame({"x": np.sin(rows), "kind": [f"kind {row % classes}" for row in rows]})
    assert command("compare", saved(frame, tmp_path)) == 1
    assert ("--model mlp" in command.err) == is_offered
