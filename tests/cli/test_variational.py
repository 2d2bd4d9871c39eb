"""`minimize` and `compare` on molecules and graphs."""

import io
import itertools
import json
import re
import sys

import numpy as np
import pandas as pd
import pennylane as qml
import pytest

import hybridqml as hq
from hybridqml.variational.geometry import BOHR, MOLECULES, Molecule, active_space
from hybridqml.variational.molecules import ground_state, molecule_named

# The textbook values for H₂ at 1.4 bohr in STO-3G.
H2_HARTREE_FOCK, H2_FULL_CI = -1.1167, -1.1373
H2 = "2\nhydrogen\nH 0 0 0\nH 0 0 0.740848\n"
EDGES = [("Ann", "007", 2), ("007", "=Lee, C", 1.5), ("Ann", "=Lee, C", -1), ("Ann", "$x$", 3)]
QUICK = "--steps", 2, "--total-shots", "1e6"


def chain(symbols, spacing=1.2):
    return "".join(f"{symbol} 0 0 {spacing * k}\n" for k, symbol in enumerate(symbols.split()))


def cut_of(side):
    return sum(weight for a, b, weight in EDGES if (a in side) != (b in side))


@pytest.fixture
def write(tmp_path):
    def write(name, content):
        (tmp_path / name).write_text(content, encoding="utf-8")
        return tmp_path / name

    return write


@pytest.fixture
def graph(write):
    return write("friends.edges", "".join(f'"{a}","{b}",{weight}\n' for a, b, weight in EDGES))


@pytest.fixture
def no_integrals(monkeypatch):
    class ReachedError(Exception):
        pass

    def scf(_):
        raise ReachedError

    monkeypatch.setattr(qml.qchem, "scf", scf)
    return ReachedError


@pytest.mark.slow
def test_hydrogen_reaches_its_known_energy(command, tmp_path):
    result = command.json(
        "minimize", "H2", "--total-shots", "1e7", "--steps", 15, "--out", tmp_path
    )
    assert result["optimum"] == pytest.approx(H2_FULL_CI, abs=1e-4)
    assert result["hartree_fock"] == pytest.approx(H2_HARTREE_FOCK, abs=1e-4)
    assert abs(result["value"] - H2_FULL_CI) < 4 * result["standard_error"] < 0.004
    assert 0.95e7 < result["shots"] <= 1e7
    assert result["circuits"] > result["jobs"] > result["steps"] == 15
    assert json.loads((tmp_path / "result.json").read_text()) == result

    # The saved gates give that energy under PennyLane's own Hamiltonian and device.
    molecule = qml.qchem.Molecule(["H", "H"], np.array([[0, 0, 0], [0, 0, 1.4]]))

    @qml.qnode(qml.device("default.qubit"))
    def energy():
        qml.BasisState(np.array([1, 1, 0, 0]), range(4))
        for row in pd.read_csv(tmp_path / "angles.csv").itertuples():
            getattr(qml, row.gate)(row.angle, list(map(int, row.wires.split())))
        return qml.expval(qml.qchem.molecular_hamiltonian(molecule)[0])

    assert energy() == pytest.approx(H2_FULL_CI, abs=5e-4)


@pytest.mark.slow
def test_a_file_on_standard_input_repeats_with_its_seed(command, monkeypatch):
    results = []
    for seed in (1, 1, 2):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(H2.encode("utf-16"))))
        results.append(command.json("minimize", "-", *QUICK, "--seed", seed))
    assert results[0]["optimum"] == pytest.approx(H2_FULL_CI, abs=1e-4)
    assert results[0] == results[1] != results[2]


@pytest.mark.slow
def test_frozen_orbitals_agree_with_pennylane():
    ours = molecule_named("lih")
    molecule = qml.qchem.Molecule(["Li", "H"], np.array([[0, 0, 0], [0, 0, 1.595 / BOHR]]))
    theirs, _ = qml.qchem.molecular_hamiltonian(molecule, active_electrons=2, active_orbitals=5)
    kept = [state for state in range(2**10) if state.bit_count() == 2]
    matrix = theirs.sparse_matrix(range(10))[kept][:, kept].toarray()
    assert ours.lowest() == pytest.approx(np.linalg.eigvalsh(matrix)[0], abs=1e-6)
    assert ours.hartree_fock == pytest.approx(matrix[-1, -1].real, abs=1e-6)


def test_an_ion_is_judged_among_states_of_its_own_charge():
    ion = molecule_named("heh+")
    assert ion.lowest() == pytest.approx(-2.8514, abs=1e-4)
    assert np.linalg.eigvalsh(qml.matrix(ion.hamiltonian))[0] < ion.lowest() - 0.1


@pytest.mark.slow
def test_hartree_fock_settles_where_the_plain_iteration_does_not():
    stretched = Molecule(("H",) * 4, tuple((0, 0, 3.5 * k) for k in range(4)))
    problem = ground_state(stretched, active_space(stretched))
    energy = qml.QNode(problem.expectation, hq.Device())
    energy(angles := problem.angles().requires_grad_()).backward()
    singles = [len(wires) == 2 for wires in problem.excitations]
    assert angles.grad[singles].abs().max() < 1e-5  # Brillouin's theorem
    assert problem.lowest() == pytest.approx(4 * -0.46658, abs=1e-3)  # four lone atoms


@pytest.mark.parametrize("name", MOLECULES)
def test_every_name_is_accepted_as_it_is(command, no_integrals, name):
    with pytest.raises(no_integrals):
        command("minimize", name)


@pytest.mark.parametrize("symbols", ["N N", "F F", "Li Li", "H C C H", "H " * 8, "Ne He He He H H"])
@pytest.mark.parametrize("verb", ["minimize", "compare"])
def test_a_large_molecule_gets_a_space_that_fits(command, write, no_integrals, verb, symbols):
    path = write("large.xyz", chain(symbols))
    assert command(verb, path) == 1
    suggestion = command.err.split("fits: ")[1].split()
    with pytest.raises(no_integrals):
        command(verb, path, *suggestion)


@pytest.mark.parametrize(
    ("symbols", "options", "complaint"),
    [
        ("C " * 6, [], "30 orbitals .* No active space helps"),
        ("Na Cl", [], "hydrogen to neon, but not Cl, Na"),
        ("H H H", [], "shell is open.* --charge -?1"),
        ("He", [], "nothing to train"),
        ("H H", ["--charge", 2], "fewer than two electrons.* --charge 0"),
        ("Li H", ["--active-electrons", 3], "even number"),
        ("Li H", ["--active-orbitals", 2], "none of 2 orbital"),
        ("Li H", ["--active-electrons", 2, "--active-orbitals", 6], "only 5 orbitals"),
        ("H H", ["--layers", 2], "--layers does not apply"),
        ("H H", ["--total-shots", "1.5"], "whole numbers"),
        ("H H", ["--total-shots", "1e6,1e7"], "one --total-shots"),
        ("O H H", ["--noise", 0.01], "under noise"),
    ],
)
def test_refusals_come_before_any_integral(
    command, write, no_integrals, symbols, options, complaint
):
    assert command("minimize", write("atoms.txt", chain(symbols)), *options) == 1
    assert re.search(complaint, command.err)


def test_the_option_replaces_the_files_charge(command, write, no_integrals):
    path = write("ion.xyz", "3\ncharge=1\n" + chain("H H H"))
    assert command("minimize", path, "--charge", 0) == 1
    with pytest.raises(no_integrals):
        command("minimize", path)


def test_the_input_and_the_folder_are_checked_first(command, write, no_integrals, tmp_path):
    path = write("angles.csv", H2)
    assert command("minimize", path, "--out", tmp_path) == 1
    assert "would replace the input" in command.err
    assert command("minimize", "h2", "--out", path / "results") == 1


@pytest.mark.slow
def test_the_best_cut_is_that_of_exhaustive_search(command, graph, tmp_path):
    nodes = {name for edge in EDGES for name in edge[:2]}
    largest = max(cut_of(side) for n in range(4) for side in itertools.combinations(nodes, n))
    options = "--total-shots", "200,000", "--steps", 8, "--layers", 2, "--out", tmp_path
    result = command.json("minimize", graph, *options)
    assert result["best_cut"] == result["largest_cut"] == cut_of(result["sides"][0]) == largest
    assert sorted(itertools.chain(*result["sides"])) == sorted(nodes)
    assert 0.8 * largest < -result["value"] <= largest
    assert 195_000 < result["shots"] <= 200_000
    assert len(result["angles"]) == 4
    saved = pd.read_csv(tmp_path / "cut.csv", dtype=str)
    assert set(saved.node) == {"Ann", "007", "'=Lee, C", "$x$"}


@pytest.mark.slow
def test_the_least_budget_that_is_named_is_enough(command, graph):
    assert command("minimize", graph, "--total-shots", 500, "--steps", 2) == 1
    least = re.search(r"--total-shots (\d+)", command.err)[1]
    assert command("minimize", graph, "--total-shots", least, "--steps", 2) == 0
    assert '"=Lee, C"' in command.out


@pytest.mark.slow
def test_noise_lowers_the_cut(command, write):
    path = write("pair.edges", "a b\n")
    clean, noisy = (
        command.json("minimize", path, *QUICK, "--noise", noise)["value"] for noise in (0, 0.2)
    )
    assert clean + 0.1 < noisy


@pytest.mark.slow
def test_ctrl_c_keeps_the_angles_so_far(command, monkeypatch, tmp_path):
    step = hq.QuantumNaturalGradient.step

    def interrupted(self, **options):
        if len(self.history) == 2:
            raise KeyboardInterrupt
        step(self, **options)

    monkeypatch.setattr(hq.QuantumNaturalGradient, "step", interrupted)
    assert command("minimize", "ising", "--out", tmp_path) == 130
    assert "Stopped after 2 of 30 steps" in command.err
    assert "checkpoint" not in command.err
    assert "nan" not in command.out
    assert len(pd.read_csv(tmp_path / "angles.csv")) == 12


@pytest.mark.slow
def test_a_wide_race_says_which_methods_it_spares(command, write):
    path = write("star.edges", "".join(f"hub {k}\n" for k in range(6)))
    result = command.json("compare", path, "--layers", 1, "--steps", 2)
    assert set(result["left_out"]) == {"spsa", "rotosolve"}
    assert {"quantum-overlap", "best-constant"} < {row["name"] for row in result["methods"]}


def test_a_large_graph_is_refused(command, write):
    path = write("ring.edges", "".join(f"{k} {(k + 1) % 21}\n" for k in range(21)))
    assert command("minimize", path) == 1
    assert "21 nodes" in command.err


@pytest.mark.slow
def test_a_race_on_two_budgets_is_saved_and_resumed(command, write, tmp_path):
    race = "compare", write("h2.xyz", H2), "--total-shots", "1e5,1e6", "--steps", 4, "--seeds", 2
    race += "--methods", "minimize,spsa", "--out", tmp_path / "race"
    result = command.json(*race)
    assert result["optimum"] == pytest.approx(H2_FULL_CI, abs=1e-4)
    assert len(result["methods"]) == 4
    for row in result["methods"]:
        assert 0 <= row["lowest_error"] <= row["error"] <= row["highest_error"]
        assert row["run_shots"] <= row["total_shots"]
    assert command.json(*race) == result  # even the seconds, so no run was repeated
    assert hq.Report.load(tmp_path / "race").settings["total_shots"] == [10**5, 10**6]
    assert command(*race) == 0
    assert command.out.count("Each run has") == 2


@pytest.mark.slow
def test_an_edge_list_races_without_being_told(command, graph):
    result = command.json("compare", graph, "--steps", 2, "--seeds", 1, "--methods", "minimize")
    assert result["optimum"] == -6.5


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (["lih", "--shots", 100], "--shots does not apply"),
        (["lih", "--model", "mlp"], "--model mlp does not apply"),
        (["lih", "--model", "maxcut"], "--model maxcut does not apply"),
        (["maxcut", "--layers", 2], "Pass --total-shots too"),
        (["iris", "--total-shots", "1e6"], "no file, molecule or example"),
    ],
)
def test_options_of_another_race_are_refused(command, no_integrals, arguments, complaint):
    assert command("compare", *arguments) == 1
    assert complaint in command.err


def test_a_table_named_xyz_is_still_a_table(command, write):
    rows = np.random.default_rng(0).normal(size=(8, 3)).round(3)
    points = write(
        "points.xyz", "".join(f"{k + 1} {x} {y} {z}\n" for k, (x, y, z) in enumerate(rows))
    )
    assert command.json("compare", points, "--methods", "line-search")["samples"] == 8
    assert command("compare", points.rename(points.with_suffix(".csv")), "--total-shots", 1000) == 1
    assert "--model maxcut" in command.err
    atoms = write("atoms.xyz", "atom x y z\n" + "".join(f"H {x} {y} {z}\n" for x, y, z in rows))
    table = command.json("compare", atoms, "--drop", "atom", "--methods", "line-search")
    assert table["features"] == 2
