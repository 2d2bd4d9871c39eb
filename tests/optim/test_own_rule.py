"""A rule of one's own in `QuantumAdaptiveLR`, its clock, and how schedulers are shown."""

import numpy as np
import pennylane as qml
import pytest
import torch
from torch.nn.functional import mse_loss

import hybridqml as hq
from hybridqml.papers import textbook_hhl

A = torch.tensor([[15, 9, 5, -3], [9, 15, 3, -5], [5, 3, 15, -9], [-3, -5, -9, 15.0]]).double() / 4
A = A + 0.3 * torch.eye(4)  # so that no eigenvalue falls on a bin
B = torch.tensor([3, 2, 1, 0.0]).double() / 2


def build(A=A, **options):
    w = torch.zeros(4, dtype=torch.float64, requires_grad=True)
    optimizer = torch.optim.SGD([w], lr=0.02)
    return w, hq.QuantumAdaptiveLR(optimizer, hq.LeastSquares(A, B), every=2, **options)


def train(w, scheduler, steps):
    """Return the rate that each step took."""
    taken = []
    for _ in range(steps):
        scheduler.optimizer.zero_grad()
        mse_loss(A @ w, B).backward()
        before = w.detach().clone()
        scheduler.optimizer.step()
        taken.append(((before - w).norm() / w.grad.norm()).item())
        scheduler.step()
    return taken


def rising(test):
    return test.initial_rate * (2 - test.distance) + test.rate / test.step / 10


def test_the_rule_gets_the_test_and_sets_the_rate():
    tests = []
    w, scheduler = build(rule=lambda test: tests.append(test) or rising(test))
    taken = train(w, scheduler, 5)
    cosine = torch.cosine_similarity(w, torch.linalg.solve(A, B), dim=0).item()
    assert [test.step for test in tests] == [1, 3, 5]
    assert tests[-1].distance == pytest.approx(np.sqrt(2 - 2 * cosine), abs=1e-3)
    assert [entry.rate for entry in scheduler.history] == list(map(rising, tests))
    assert taken[1::2] == pytest.approx([entry.rate for entry in scheduler.history[:2]])


def test_the_history_has_the_rate_that_a_successor_starts_at():
    halved = lambda optimizer: torch.optim.lr_scheduler.ConstantLR(optimizer, 0.5)  # noqa: E731
    w, scheduler = build(hand_over=halved, tol=0.9)
    assert train(w, scheduler, 2)[1] == pytest.approx(scheduler.history[0].rate)


def test_a_checkpoint_resumes_under_the_same_rule_only():
    options = {"rule": rising, "backend": hq.Backend(shots=2000, seed=0)}
    (w, first), (again, second) = build(**options), build(**options)
    train(w, first, 3)
    again.data.copy_(w)
    second.load_state_dict(first.state_dict())
    second.optimizer.load_state_dict(first.optimizer.state_dict())
    assert train(again, second, 4) == train(w, first, 4)
    with pytest.raises(hq.InputError, match="same rule"):
        build()[1].load_state_dict(first.state_dict())


@pytest.mark.parametrize("result", [None, -1.0, np.nan])
def test_a_rule_that_gives_no_rate_changes_nothing(result):
    w, scheduler = build(rule=lambda _: result)
    before = scheduler.state_dict()
    with pytest.raises(hq.InputError, match="rate that the rule returns"):
        train(w, scheduler, 1)
    assert scheduler.state_dict() == before


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rule": lambda: 1}, "function from a test"),
        ({"rule": rising, "beta": 0.5}, "beta belongs"),
        ({"textbook": True}, "Pass clock_qubits"),
        ({"clock_qubits": 1}, "at least 2"),
        ({"textbook": True, "clock_qubits": 22}, "needs 28 qubits"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(hq.HybridQMLError, match=message):
        build(**options)


@pytest.mark.parametrize("clock", [5, 7])
@pytest.mark.parametrize(
    "A", [A, A.triu(), A - 3 * torch.eye(4)], ids=["definite", "asymmetric", "indefinite"]
)
def test_the_textbook_hhl_is_the_thesis_circuit(A, clock):
    w, scheduler = build(A, clock_qubits=clock, textbook=True)
    train(w, scheduler, 1)
    expected = textbook_hhl(A, B, clock_qubits=clock, point=w.detach()).distance
    assert scheduler.history[0].value == pytest.approx(expected, abs=1e-9)


def test_the_circuit_gives_the_distance_and_leaves_no_trace():
    w, scheduler = build(clock_qubits=4)
    train(w, scheduler, 1)
    before, qnode = scheduler.state_dict(), scheduler.circuit()
    same, different = qnode().reshape(2, 2**4, 2)[1, 0]
    distance = np.sqrt(2 - 2 * np.sqrt((same - different) / (same + different)))
    assert distance == pytest.approx(scheduler.history[0].value, abs=1e-9)
    assert "Load b" in qml.draw(qnode)()
    assert "qubit[10]" in scheduler.qasm(3)
    assert scheduler.state_dict() == before


@pytest.mark.slow
def test_what_jupyter_shows():
    w, scheduler = build()
    assert repr(scheduler.history).startswith("0 measurements")
    train(w, scheduler, 3)
    assert repr(scheduler).startswith("QuantumAdaptiveLR(step=3, lr=[0.01")
    assert "2 circuits" in scheduler.history._repr_html_()
    rates, values = scheduler.history.plot().axes
    assert rates.lines[0].get_drawstyle() == "steps-post"
    assert "distance" in values.get_ylabel()
    assert " at 0x" not in repr(hq.GroverTrainer(hq.BinaryNetwork([2, 1])))
