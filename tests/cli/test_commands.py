import json
import os
import signal
import subprocess
import sys
import time
import zipfile
from shutil import copytree, ignore_patterns

import pytest
import torch
from problems import ROOT

import hybridqml as hq


@pytest.mark.slow
def test_compare_diabetes(command, tmp_path):
    found = command.json("compare", "diabetes", "--rates", "0.01,10", "--out", tmp_path)
    rows = {row["name"]: row for row in found["methods"]}
    assert (found["samples"], found["features"]) == (442, 10)
    assert found["optimal_loss"] == pytest.approx(2859.6963)
    assert rows["best-constant"]["steps"] == 797
    assert rows["conjugate-gradients"]["steps"] <= rows["quantum-polyak"]["steps"] < 20
    assert rows["quantum-polyak"]["shots"] == 20_000 * rows["quantum-polyak"]["steps"]
    assert rows["quantum-adaptive"]["steps"] is None
    assert rows["constant-10.0"]["status"] == "diverged"
    assert (tmp_path / "curves.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "steps"), [("thesis-ideal", 47), ("iris", 176), ("wine", 104), ("digits", 216)]
)
def test_bundled_data_sets(name, steps, command, tmp_path):
    assert command("compare", name, "--methods", "best-constant", "--out", tmp_path / "a.png") == 0
    assert f" {steps} " in command.out
    assert (tmp_path / "a.png").exists()


def test_qbnn_saves_a_network_that_loads(command, tmp_path):
    assert command("qbnn", "edges-2x2", "--layers", "4,2,1", "--out", tmp_path) == 0
    net = hq.BinaryNetwork([4, 2, 1], [4, 1])
    net.load_state_dict(torch.load(tmp_path / "network.pt", weights_only=True))
    assert net.evaluate(*hq.data.load("edges-2x2")).accuracy == 1


def test_pca_leaves_out_a_bundled_target(command):
    assert command("pca", "iris") == 0
    assert "4.22824" in command.out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["compare", "nothing.csv"], "no file or data set"),
        (["compare", "iris", "--target", "colour"], "no column named"),
        (["compare", "iris", "--rates", "fast"], "--rates takes numbers"),
        (["compare", "iris", "--methods", "magic"], "must be one of"),
        (["compare", "breast-cancer", "--no-standardize"], "ill-conditioned"),
        (["compare", "iris", "--shots", "0", "--noise", "0.1"], "needs shots"),
        (["qbnn", "iris"], "3 different values"),
        (["qbnn", "edges-3x3", "--layers", "9,3,3,1"], "qubits and"),
        (["pca", "iris", "--components", "9"], "Ask for fewer"),
        (["solve", "nothing", "nothing"], "Check the path"),
    ],
)
def test_errors_name_their_cause(arguments, message, command):
    assert command(*arguments) == 1
    assert message in command.err
    assert "Traceback" not in command.err


@pytest.mark.parametrize("name", ["compare", "solve", "qbnn", "pca"])
def test_help_has_an_example(name, command):
    assert command(name, "--help") == 0
    assert f"    hybridqml {name} " in command.out


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("jobs", ["1", "2"])
def test_ctrl_c_exits_cleanly_and_keeps_finished_runs(jobs, tmp_path):
    options = ["--seeds", "500", "--methods", "quantum-polyak", "--jobs", jobs, "--out", tmp_path]
    process = subprocess.Popen(
        [sys.executable, "-m", "hybridqml", "compare", "iris", *options],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    try:
        while len(list(tmp_path.glob("runs/*.json"))) < 20 and process.poll() is None:
            time.sleep(0.1)
        os.killpg(process.pid, signal.SIGINT)
        errors = process.communicate(timeout=60)[1]
    finally:
        process.kill()
    first, *columns = errors.strip().splitlines()  # nothing follows what was read
    assert (process.returncode, first[:9], len(columns)) == (130, "Read iris", 6)


@pytest.mark.slow
def test_the_wheel_runs_outside_the_checkout(tmp_path):
    source = copytree(
        ROOT, tmp_path / "source", ignore=ignore_patterns(".*", "*.egg-info", "build")
    )
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, source]
    subprocess.run(build, check=True, capture_output=True)
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(site := tmp_path / "site")
    assert (site / "hybridqml" / "py.typed").exists()
    assert (site / "hybridqml" / "__init__.pyi").exists()
    run = [
        sys.executable,
        "-m",
        "hybridqml",
        "compare",
        "thesis-ideal",
        "--methods",
        "quantum-polyak",
    ]
    assert "quantum-polyak" in subprocess.check_output(run, cwd=site, text=True)


QUICK_MLP = ("--model", "mlp", "--max-steps", 60, "--rates", "0.003,0.03")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("data", "options", "classes", "bound"),
    [("wine", [], 3, 0.3), ("iris", ["--no-classes"], None, 0.2), ("diabetes", [], None, 0.8)],
)
def test_compare_trains_a_network(command, data, options, classes, bound):
    report = command.json("compare", data, *QUICK_MLP, *options)
    assert report["classes"] == classes
    assert [row["tuning_runs"] for row in report["methods"]] == [0, 2, 2, 2]
    assert all(0 < row["held_out_loss"] < bound for row in report["methods"])


@pytest.mark.slow
def test_a_text_target_is_a_set_of_classes(command, tmp_path):
    X, y = hq.data.load("iris")
    X.assign(kind=y.map(dict(enumerate("abc")))).to_csv(tmp_path / "t.csv", index=False)
    assert command("compare", tmp_path / "t.csv", *QUICK_MLP, "--out", tmp_path / "out") == 0
    assert "as 3 classes" in command.out
    expected = [
        row["held_out_loss"] for row in command.json("compare", "iris", *QUICK_MLP)["methods"]
    ]
    assert hq.Report.load(tmp_path / "out").table.held_out_loss.tolist() == expected


def test_a_stray_word_does_not_turn_numbers_into_classes(command, tmp_path):
    rows = [f"{row % 7},{'twelve' if row == 12 else row / 3}" for row in range(60)]
    (tmp_path / "t.csv").write_text("\n".join(["a,b", *rows]))
    assert command("compare", tmp_path / "t.csv", *QUICK_MLP) == 1
    assert "row 14, column 'b': 'twelve'" in command.err
    assert command("compare", tmp_path / "t.csv", *QUICK_MLP, "--no-classes") == 1
    assert "row 14" in command.err


def test_a_target_of_many_numbers_and_one_common_word_is_not_guessed(command, tmp_path):
    rows = [f"{row % 7},{'unknown' if row % 3 else row / 4}" for row in range(90)]
    (tmp_path / "t.csv").write_text("\n".join(["a,b", *rows]))
    assert command("compare", tmp_path / "t.csv", *QUICK_MLP) == 1
    assert "--no-classes" in command.err


@pytest.mark.parametrize("options", [["--classes"], ["--model", "mlp", "--methods", "adam"]])
def test_an_option_of_the_other_model_is_refused(command, options):
    assert command("compare", "iris", *options) == 1
    assert "does not apply" in command.err


@pytest.mark.slow
def test_a_snapshot_by_name(command, tmp_path):
    (tmp_path / "A").write_text("2 1\n1 -3\n")
    (tmp_path / "b").write_text("0\n7\n")
    arguments = "solve", tmp_path / "A", tmp_path / "b", "--shots", 20_000, "--device"
    found = command.json(*arguments, "FakeManila")
    assert found["x"] == pytest.approx([1, -2], abs=0.25)
    assert min(found["bias"]) > 0
    assert command(*arguments, "atlantis") == 1
    assert "torino" in command.err


@pytest.mark.slow
def test_qbnn_binarises_a_table_and_scores_rows_that_it_held_out(command, tmp_path):
    options = ["--classes", "0,1", "--binarize", "--block", 4, "--start", "lstsq"]
    found = command.json("qbnn", "wine", *options, "--out", tmp_path)
    assert (found["samples"], found["held_out"]["samples"]) == (87, 43)
    assert found["held_out"]["accuracy"] > 0.7  # the larger class is 55%

    X, y = hq.data.load("wine")
    cuts = json.loads((tmp_path / "cuts.json").read_text())["one_if_above"]
    (net := hq.BinaryNetwork([13, 1])).load_state_dict(torch.load(tmp_path / "network.pt"))
    correct = net.evaluate(X[y < 2] > list(cuts.values()), y[y < 2]).correct
    assert correct == found["correct"] + found["held_out"]["correct"]


@pytest.mark.slow
def test_a_git_url_installs_and_runs_the_main_job(tmp_path):
    source = copytree(ROOT / "hybridqml", tmp_path / "repository" / "hybridqml").parent
    for name in ("pyproject.toml", "README.md"):
        (source / name).write_bytes((ROOT / name).read_bytes())
    git = ["git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for step in (["init"], ["add", "."], ["commit", "-m", "All"]):
        subprocess.run([*git, *step], check=True, capture_output=True)
    install = [sys.executable, "-m", "pip", "install", "--no-deps", "--no-build-isolation"]
    place = ["--target", tmp_path / "site", f"git+{source.as_uri()}"]
    subprocess.run([*install, *place], check=True, capture_output=True)
    run = [sys.executable, "-m", "hybridqml", "compare", "iris", *map(str, QUICK_MLP)]
    assert "quantum-layerwise" in subprocess.check_output(run, cwd=tmp_path / "site", text=True)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "lowest"), [("h2", -1.1373), ("ising", -4.7588), ("maxcut", -5)])
def test_compare_races_a_circuit(command, name, lowest):
    report = command.json("compare", name, "--max-steps", "4", "--rates", "0.05", "--shots", "500")
    assert report["optimum"] == pytest.approx(lowest, abs=1e-4)
    assert report["methods"][0]["name"] == "quantum-overlap"
    for row in report["methods"]:
        assert row["shots"] == 500 * row["circuits"] > 0
        assert row["error"] == pytest.approx(row["final_loss"] - lowest, abs=1e-4)
