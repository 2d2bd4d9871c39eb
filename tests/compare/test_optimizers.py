"""`compare_optimizers`: equal shots, faithful rivals, users' methods, and its report."""

import json
from pathlib import Path

import numpy as np
import pennylane as qml
import pytest
import torch
from scipy import optimize

import hybridqml as hq
from hybridqml.compare import engine
from hybridqml.compare.optimizers import task

DEFAULTS = (
    "minimize quantum-overlap best-constant adam sgd-momentum natural-gradient spsa rotosolve"
)
HAMILTONIAN = qml.Z(0) @ qml.Z(1) + 0.7 * qml.X(0) + 0.4 * qml.Y(1)
LOWEST = float(np.linalg.eigvalsh(qml.matrix(HAMILTONIAN))[0])
START = [0.3, -0.5, 0.8, 0.2]
NEARLY_EXACT = 10**16


def gates(angles):
    qml.RY(angles[0], 0)
    qml.RX(angles[1], 1)
    qml.CNOT([0, 1])
    qml.RY(angles[2], 0)
    qml.RZ(2 * angles[3], 1)
    qml.RX(angles[3], 0)


def energy_on(device=None):
    return qml.QNode(lambda a: (gates(a), qml.expval(HAMILTONIAN))[1], device or hq.Device())


def race(energy=None, total_shots=200_000, make_angles=lambda: torch.rand(4), **options):
    options = {"steps": 6, "seeds": 1, "optimum": LOWEST} | options
    return hq.compare_optimizers(make_angles, energy or energy_on(), total_shots, **options)


def without_times(report):
    return [vars(run) | {"seconds": 0} for run in report.runs]


@pytest.fixture(scope="module")
def exact_race():
    return race(total_shots=NEARLY_EXACT, make_angles=lambda: np.array(START))


@pytest.fixture(scope="module")
def two_budgets():
    return race(total_shots=[2e4, 200_000], seeds=4, methods=["minimize", "rotosolve"])


def run_of(report, name):
    return next(run for run in report.runs if run.name == name)


def test_every_default_method_spends_most_of_its_budget_and_no_more(exact_race):
    table = exact_race.table.set_index("name")
    assert table.index.tolist() == DEFAULTS.split()
    assert table.run_shots.between(0.8 * NEARLY_EXACT, NEARLY_EXACT).all()
    # A gradient is a value and two shifts of five gates, in two groups. SPSA's step is two values.
    assert table.loc["adam", ["steps", "run_circuits", "jobs"]].tolist() == [6, 6 * 11 * 2, 12]
    assert table.steps["spsa"] > 6 > table.steps["natural-gradient"] - 1
    assert table.tuning_runs["minimize"] == table.tuning_shots["minimize"] == 0
    assert table.tuning_shots["adam"] == table.tuning_runs["adam"] * table.run_shots["adam"]
    assert table.tuning_runs["sgd-momentum"] >= 6


@pytest.mark.parametrize("name", ["best-constant", "adam", "sgd-momentum"])
def test_a_torch_rival_ends_where_torch_does(exact_race, name):
    run, energy = run_of(exact_race, name), energy_on(qml.device("default.qubit"))
    angles = torch.tensor(START, dtype=torch.float64, requires_grad=True)
    rate = float(run.tuning.split()[1].rstrip(","))
    optimizer = torch.optim.Adam([angles], rate)
    if name == "sgd-momentum":
        optimizer = torch.optim.SGD([angles], rate, float(run.tuning.split("momentum ")[1][:3]))
    cosine = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, run.steps)
    for _ in range(run.steps):
        optimizer.zero_grad()
        energy(angles).backward()
        optimizer.step()
        if name != "best-constant":
            cosine.step()
    assert run.final_loss == pytest.approx(energy(angles).item(), abs=1e-4)
    assert run.error == pytest.approx(run.final_loss - LOWEST)


def test_the_natural_gradient_ends_where_pennylanes_does(exact_race):
    run, energy = run_of(exact_race, "natural-gradient"), energy_on(qml.device("default.qubit"))
    angles, rate = qml.numpy.array(START), float(run.tuning.split()[1].rstrip(","))
    for step in range(run.steps):
        cosine = (1 + np.cos(np.pi * step / run.steps)) / 2
        angles = qml.QNGOptimizer(rate * cosine, lam=0.01).step(energy, angles)
        assert run.errors[step + 1] == pytest.approx(energy(angles) - LOWEST, abs=1e-4)


def test_rotosolve_ends_where_pennylanes_does(exact_race):
    run, energy = run_of(exact_race, "rotosolve"), energy_on(qml.device("default.qubit"))
    angles = qml.numpy.array(START)
    spectra = {"a": {(i,): [0, 1, 2, 3] if i == 3 else [0, 1] for i in range(4)}}
    optimizer = qml.RotosolveOptimizer("brute", {"num_steps": 4, "Ns": 50})
    for step in range(run.steps):
        angles = optimizer.step(energy, angles, spectra=spectra)
        assert run.errors[step + 1] == pytest.approx(energy(angles) - LOWEST, abs=1e-4)


def test_spsa_ends_where_pennylanes_does(exact_race, monkeypatch):
    run, energy = run_of(exact_race, "spsa"), energy_on(qml.device("default.qubit"))
    angles, generator = qml.numpy.array(START), np.random.default_rng(0)
    shifts = 0.2 * generator.choice([-1, 1], size=(3, 4))
    slope = np.mean([abs(energy(angles + each) - energy(angles - each)) / 0.4 for each in shifts])
    gain = float(run.tuning.split()[1].rstrip(",")) * (run.steps / 10 + 1) ** 0.602 / slope
    optimizer = qml.SPSAOptimizer(run.steps, a=gain)
    monkeypatch.setattr(np.random, "choice", generator.choice)
    for _ in range(run.steps):
        angles = optimizer.step(energy, angles)
    assert run.final_loss == pytest.approx(energy(angles), abs=1e-4)


@pytest.mark.parametrize(
    "options", [{}, pytest.param({"backend": "manila", "mitigate": True}, marks=pytest.mark.slow)]
)
def test_the_shots_in_the_table_are_those_that_were_run(monkeypatch, options):
    last_run, start = [], task.BudgetTask.run
    update = qml.Tracker.update

    def run(self, job):
        last_run.clear()
        found = start(self, job)
        assert found.run_shots == sum(last_run) <= 400_000
        return found

    def count(self, **counts):
        last_run.append(counts.get("shots", 0))
        update(self, **counts)

    monkeypatch.setattr(task.BudgetTask, "run", run)
    monkeypatch.setattr(qml.Tracker, "update", count)
    methods = ["minimize", "rotosolve", "natural-gradient"]
    report = race(energy_on(hq.Device(**options)), 400_000, methods=methods)
    assert (report.table.run_shots >= 320_000).all()


def test_the_schedulers_tests_are_paid_from_its_budget(exact_race):
    ours, adam = run_of(exact_race, "quantum-overlap"), run_of(exact_race, "adam")
    assert ours.run_circuits > ours.steps * adam.run_circuits / adam.steps
    assert ours.run_shots == ours.run_circuits * (adam.run_shots // adam.run_circuits)


def coordinate_search(energy, angles):
    while True:
        for index in range(4):
            trials = [angles.detach() + step * torch.eye(4)[index] for step in (-0.4, 0, 0.4)]
            angles = min(trials, key=energy)
            yield angles


def random_search(energy, angles, total_shots):
    trials = total_shots // (2 * energy.shots.total_shots)
    return min(np.random.uniform(-3, 3, (trials, 4)), key=energy)  # noqa: NPY002


OWN = {
    "pennylane": lambda: qml.AdamOptimizer(0.3),
    "pennylane's rotosolve": qml.RotosolveOptimizer,
    "pennylane's natural gradient": lambda: qml.QNGOptimizer(0.2, lam=0.01),
    "torch": lambda params: torch.optim.RMSprop(params, 0.1),
    "with a closure": lambda params: torch.optim.LBFGS(params, 0.3, max_iter=1),
    "scheduled": lambda params, run: torch.optim.lr_scheduler.OneCycleLR(
        torch.optim.SGD(params), 0.5, run.steps
    ),
    "natural": lambda params, run: hq.QuantumNaturalGradient(
        params, run.circuit, total_steps=run.steps
    ),
    "generator": coordinate_search,
    "function": random_search,
    "scipy": lambda energy, angles: (
        optimize.minimize(energy, angles.detach(), method="COBYLA", options={"maxiter": 20}).x
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", OWN)
def test_a_users_method_descends_within_the_budget(name):
    (run,) = race(methods=[], optimizers={name: OWN[name]}).runs
    assert 160_000 <= run.run_shots <= 200_000
    assert run.error < run.errors[0] - 0.5


@pytest.mark.slow
@pytest.mark.parametrize("device", ["hybridqml.qubit", "default.qubit"])
def test_a_loss_of_several_outputs_serves_every_method(device):
    @qml.qnode(qml.device(device, wires=2))
    def outputs(angles):
        qml.RY(angles[0], 0)
        qml.RY(angles[1], 1)
        return qml.probs(0), qml.expval(qml.Z(1))

    def run():
        own = {"pl": lambda: qml.GradientDescentOptimizer(1.0)}
        own["torch"] = lambda params: torch.optim.SGD(params, 1.0)
        return hq.compare_optimizers(
            lambda: [1.0, 0.5],
            outputs,
            10**6,
            steps=12,
            seeds=1,
            loss=lambda found: found[0][0] + (found[1] - 0.2) ** 2,
            optimizers=own,
            methods=None if device == "hybridqml.qubit" else ["minimize"],
        )

    report = run()
    errors = report.table.set_index("name").error
    assert errors["pl"] == pytest.approx(errors["torch"], abs=0.005)
    assert all(run.error < run.errors[0] / 4 for run in report.runs)
    if device == "hybridqml.qubit":
        assert report.settings["left_out"] == {"rotosolve": "the loss is not one expectation"}
    else:
        assert without_times(run()) == without_times(report)


@pytest.mark.parametrize(
    ("second_angle", "reason"),
    [(lambda a: a**2, "not linear"), (lambda a: np.pi * a, "frequencies")],
)
def test_rotosolve_is_refused_where_the_gates_do_not_allow_it(second_angle, reason):
    @qml.qnode(hq.Device())
    def energy(angles):
        qml.RX(angles[0], 0)
        qml.RY(second_angle(angles[0]), 0)
        return qml.expval(qml.Z(0))

    with pytest.raises(hq.InputError, match=reason):
        race(energy, methods=["rotosolve"])


def test_rotosolve_is_refused_if_the_observable_is_trained():
    energy = qml.QNode(lambda a: (gates(a), qml.expval(a[0] * qml.Z(0)))[1], hq.Device())
    with pytest.raises(hq.InputError, match="observable depends"):
        race(energy, methods=["rotosolve"])


@pytest.mark.parametrize(
    ("arrange", "pick"),
    [
        (lambda m: [m], lambda out: out[0]),
        (lambda m: {"p": m}, lambda out: out["p"]),
        (lambda m: ([m, qml.expval(qml.Z(0))], qml.expval(qml.Z(1))), lambda out: out[0][0]),
    ],
    ids=["list of one", "dictionary", "nested"],
)
def test_spsa_gives_the_loss_what_the_qnode_returns(arrange, pick):
    def end(arrange, pick):
        energy = qml.QNode(lambda a: (gates(a), arrange(qml.probs([0, 1])))[1], hq.Device())
        options = {"loss": lambda out: pick(out).square().sum(), "steps": 1, "optimum": 0.25}
        return race(energy, NEARLY_EXACT, methods=["spsa"], **options).runs[0].final_loss

    assert end(arrange, pick) == pytest.approx(end(lambda m: m, lambda out: out), abs=1e-5)


@pytest.mark.slow
def test_the_plot_and_the_table_show_the_same_errors(two_budgets):
    table, figure = two_budgets.table, two_budgets.plot()
    assert table.total_shots.tolist() == [20_000, 20_000, 200_000, 200_000]
    assert (table.run_shots <= table.total_shots).all()
    lines = [line for axes in figure.axes for line in axes.lines]
    assert [line.get_ydata()[-1] for line in lines] == table.error.tolist()
    errors = sorted(run.error for run in two_budgets.runs[:4])
    assert table.loc[0, ["lowest_error", "error", "highest_error"]].tolist() == [
        errors[place] for place in (0, 2, 3)
    ]
    assert len(two_budgets.plot(by="total_shots").axes[0].lines) == 2
    assert figure.axes[0].get_title("left") == "The median and range of 4 seeds"
    assert repr(two_budgets).split()[:3] == ["name", "total_shots", "error"]


def test_the_shots_to_reach_an_error_are_where_the_curve_stays_below_it(two_budgets):
    shots, errors = two_budgets.plot().axes[1].lines[0].get_data()
    target = errors[-1] + 0.3
    found = two_budgets.shots_to_reach(target).shots[2]
    assert errors[shots >= found].max() <= target < errors[shots < found][-1]
    assert two_budgets.shots_to_reach(-1).shots.isna().all()


def test_a_saved_report_opens(two_budgets, tmp_path):
    two_budgets.save(tmp_path)
    assert hq.Report.load(tmp_path) == two_budgets
    assert json.loads((tmp_path / "report.json").read_text())["format_version"] == 5
    sample = hq.Report.load(Path(__file__).parents[1] / "samples" / "optimizer_report_v5.json")
    assert sample.table.name.tolist() == ["minimize", "adam"]
    assert sample.plot().axes[0].lines[1].get_ydata()[-1] == sample.table.error[1]


@pytest.mark.slow
def test_a_race_that_is_stopped_resumes_to_the_same_report(tmp_path, monkeypatch):
    options = {"methods": ["minimize", "quantum-overlap", "adam"], "seeds": 2}
    whole, run, started = race(**options), engine._run, []

    def stop_at_the_seventh(task, job):
        started.append(job)
        if len(started) == 7:
            raise KeyboardInterrupt
        return run(task, job)

    monkeypatch.setattr(engine, "_run", stop_at_the_seventh)
    with pytest.raises(KeyboardInterrupt):
        race(checkpoint=tmp_path, **options)
    assert without_times(race(checkpoint=tmp_path, **options)) == without_times(whole)
    assert len(started) == 1 + 4 + whole.table.tuning_runs.sum()
    with pytest.warns(UserWarning, match="None of the runs"):
        race(checkpoint=tmp_path, methods=["minimize"], loss=lambda value: 2 * value)


@pytest.mark.slow
def test_workers_give_the_same_report():
    options = {"methods": ["minimize", "spsa"], "seeds": 2}
    options["optimizers"] = {"mine": lambda: qml.SPSAOptimizer(30)}
    assert without_times(race(n_jobs=2, **options)) == without_times(race(**options))


def test_a_method_that_diverges_ranks_last():
    def explode(energy, angles):
        while True:
            yield angles + energy(angles) * np.nan

    report = race(methods=["rotosolve"], optimizers={"explode": explode})
    assert report.table.status.tolist() == ["finished", "diverged"]
    assert report.shots_to_reach(100).shots.isna().tolist() == [False, True]


ENERGY = energy_on()


def forgets_the_graph(energy, angles):
    while True:
        (gradient,) = torch.autograd.grad(energy(angles), angles)
        yield (angles := angles.detach() - gradient)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"total_shots": 100}, "at least 132"),
        ({"total_shots": []}, "nothing to compare"),
        ({"methods": ["adamw"]}, "Each method"),
        ({"methods": ["adam", forgets_the_graph]}, "optimizers="),
        ({"methods": [], "optimizers": {"x": forgets_the_graph}}, "requires_grad_"),
        ({"optimizers": {"adam": qml.AdamOptimizer}}, "is taken"),
        ({"optimizers": {"x": qml.AdamOptimizer()}}, "must be a function that makes"),
        ({"optimizers": {"x": lambda params: 3}}, "returned int"),
        ({"optimizers": {"x": lambda energy, angles: angles}}, "counted no shots"),
        ({"optimizers": {"x": lambda p: hq.QuantumNaturalGradient(p, ENERGY)}}, r"run\.circuit"),
        (
            {"optimizers": {"x": lambda f, x, total: random_search(f, x, 2 * total)}},
            "Yield them after each step",
        ),
    ],
)
def test_bad_input_is_refused_with_its_fix(options, message):
    with pytest.raises(hq.InputError, match=message):
        race(ENERGY, **options)
