"""Which measurements share shots, how outcomes are counted, and which circuits run."""

import numpy as np
import pennylane as qml
import pytest
import torch
from random_circuits import U2, ours, value_and_gradient

import hybridqml as hq

X, Y, Z = qml.X, qml.Y, qml.Z


def ghz():
    qml.H(0), qml.CNOT([0, 1]), qml.CNOT([1, 2])


def tilted():
    qml.RY(0.9, 0), qml.RY(1.7, 1), qml.RX(2.1, 2), qml.CNOT([0, 2])


REPEATED_EIGENVALUES = {
    "a word": lambda: -2 * X(0) @ Z(1) @ Y(2),
    "a sum": lambda: 0.1 * Z(0) + 0.2 * Z(1) + 0.3 * Z(2),
    "a projector": lambda: qml.Projector([1, 0], [0, 2]),
    "a matrix": lambda: qml.Hermitian(np.kron(U2 + U2.conj().T, np.eye(2)), [1, 0]),
    "terms that do not commute": lambda: X(0) @ X(1) + Z(0),
}


@pytest.mark.parametrize("all_outcomes", [False, True])
@pytest.mark.parametrize("name", REPEATED_EIGENVALUES)
def test_counts_add_up_the_outcomes_of_one_eigenvalue(name, all_outcomes):
    observable, shots = REPEATED_EIGENVALUES[name](), 20_000
    counts = qml.QNode(
        lambda: (tilted(), qml.counts(observable, all_outcomes=all_outcomes))[1],
        ours(seed=0),
        shots=shots,
    )()
    state = qml.QNode(lambda: (tilted(), qml.state())[1], qml.device("default.qubit"))()
    values, vectors = np.linalg.eigh(qml.matrix(observable, wire_order=range(3)))
    chances = np.abs(vectors.conj().T @ state) ** 2
    assert sum(counts.values()) == shots
    assert sorted(counts) == pytest.approx(np.unique(values.round(9)))
    for value, count in counts.items():
        assert count / shots == pytest.approx(chances[np.isclose(values, value)].sum(), abs=0.015)


def test_counts_of_a_sum_of_mid_circuit_results():
    def circuit():
        qml.H(0), qml.H(1)
        return qml.counts(qml.measure(0) + qml.measure(1))

    counts = qml.QNode(circuit, ours(seed=0), shots=4000)()
    assert counts == pytest.approx({0: 1000, 1: 2000, 2: 1000}, abs=120)


@pytest.mark.parametrize(
    "second",
    [
        lambda: qml.Hermitian(np.diag([3.0, -1.0]), 1),
        lambda: Z(1) + 0.5 * Z(2),
        lambda: qml.Projector([1, 1], [1, 2]),
        lambda: qml.Projector([0], 1) @ qml.I(0),
    ],
)
def test_samples_that_can_share_their_shots_do(second):
    def circuit():
        ghz()
        return qml.expval(X(0) + X(1) @ Z(0)), qml.sample(Z(0)), qml.sample(second())

    samples = qml.QNode(circuit, ours(seed=0), shots=500)()[1:]
    assert abs(np.corrcoef(samples)[0, 1]) == pytest.approx(1)


def test_samples_in_two_rotated_bases_share_their_shots():
    def circuit():
        qml.H(0), qml.CNOT([0, 1])
        return qml.sample(qml.H(0)), qml.sample(qml.H(1))

    first, second = qml.QNode(circuit, ours(seed=0), shots=500)()
    assert (first == second).all()
    assert len(set(first)) == 2


@pytest.mark.parametrize("kind", ["numpy", "torch", "trained", "sum"])
def test_a_users_groups_are_kept(kind):
    terms, values = [Z(0), Z(1), X(2), Z(0) @ Z(1)], np.array([1.0, 2, 3, 4])
    if kind in ("torch", "trained"):
        values = torch.tensor(values, requires_grad=kind == "trained")
    energy = qml.dot(values, terms) if kind == "sum" else qml.Hamiltonian(values, terms)
    energy.grouping_indices = [[0], [1, 2], [3]]
    with qml.Tracker(device := ours(seed=0)) as tracker:
        found = qml.QNode(lambda: (qml.H(2), qml.expval(energy))[1], device, shots=100)()
    assert (found.item(), tracker.totals["executions"], tracker.totals["shots"]) == (10, 3, 300)


def test_a_users_group_may_need_a_clifford_circuit():
    energy = qml.Hamiltonian([1.0, 2.0], [X(0) @ X(1), Z(0) @ Z(1)], grouping_type="commuting")
    bell = qml.QNode(lambda: (qml.H(0), qml.CNOT([0, 1]), qml.expval(energy))[2], ours(), shots=9)
    with qml.Tracker(bell.device) as tracker:
        assert (bell(), tracker.totals["executions"]) == (3, 1)


def test_wide_results_are_drawn_shot_by_shot():
    angles = np.linspace(0.2, 2.8, 13)

    def circuit():
        qml.AngleEmbedding(np.stack([angles, angles[::-1]]), range(13))
        return qml.sample(), qml.probs([12, 0]), qml.expval(sum(w * Z(w) for w in range(13)))

    bits, probabilities, energies = qml.QNode(circuit, ours(seed=0), shots=2000)()
    ones = np.sin([angles / 2, angles[::-1] / 2]) ** 2
    assert bits.mean(axis=1) == pytest.approx(ones, abs=0.045)
    assert probabilities[:, 2] == pytest.approx((bits[..., 12] > bits[..., 0]).mean(axis=1))
    assert energies == pytest.approx((1 - 2 * bits.mean(axis=1)) @ np.arange(13))


@pytest.mark.parametrize(
    ("gate", "observable"),
    [
        (lambda: qml.DiagonalQubitUnitary([np.nan, 1], 0), Z(0)),
        (lambda: qml.ControlledQubitUnitary(np.diag([1, np.inf]), [0, 1]), Z(0)),
        (lambda: None, qml.Hermitian(np.diag([np.nan, 1]), 0)),
    ],
)
def test_a_matrix_that_is_not_finite_is_refused(gate, observable):
    with np.errstate(invalid="ignore"), pytest.raises(hq.InputError, match="NaN or an infinite"):
        qml.QNode(lambda: (gate(), qml.expval(observable))[1], ours())()


def random_energy(seed, qubits=4, terms=40):
    rng = np.random.default_rng(seed)
    letters = rng.choice(list("IXYZ"), (terms, qubits))
    return qml.dot(
        rng.normal(size=terms) ** 3, [qml.pauli.string_to_pauli_word("".join(w)) for w in letters]
    )


def ansatz(angles, energy):
    qml.AngleEmbedding(angles, range(4), rotation="Y")
    qml.StronglyEntanglingLayers(np.full((1, 4, 3), 0.7), range(4))
    return qml.expval(energy)


@pytest.mark.parametrize("seed", range(4))
def test_commuting_groups_are_fewer_and_give_the_same_results(seed):
    energy, found, counts = random_energy(seed), [], []
    for device in (ours(grouping="commuting"), ours(), qml.device("default.qubit")):
        with qml.Tracker(device) as tracker:
            found.append(
                np.concatenate(
                    value_and_gradient(lambda a: ansatz(a, energy), device, np.arange(4.0))
                )
            )
        counts.append(tracker.history["executions"][0])
    assert found[0] == pytest.approx(found[2], abs=1e-8)
    assert counts[0] < 0.7 * counts[1]


@pytest.mark.slow
def test_shots_by_variance_keep_the_total_and_the_mean_and_cut_the_noise():
    energy, rows = random_energy(0), np.tile(np.arange(4.0), (200, 1))
    exact = value_and_gradient(lambda a: ansatz(a, energy), "default.qubit", rows)
    errors, totals = [], []
    for allocation in ("equal", "variance"):
        device = ours(seed=0, grouping="commuting", allocation=allocation)
        qml.QNode(ansatz, device, shots=100)(rows[0], energy)
        with qml.Tracker(device) as tracker:
            found = value_and_gradient(lambda a: ansatz(a, energy), device, rows, shots=100)
        errors.append([a - b for a, b in zip(found, exact, strict=True)])
        totals.append(tracker.totals["shots"])
    assert totals[0] == totals[1]
    for equal, shared in zip(*errors, strict=True):
        assert shared.std() < 0.85 * equal.std()
        assert abs(shared.mean()) < 4 * shared.std() / np.sqrt(len(shared))
