import re
from functools import partial

import numpy as np
import pytest
from problems import IDEAL_A, IDEAL_B, IRIS_A, IRIS_B, full_circuits, relative_error

import hybridqml as hq
from hybridqml.backend import Sampler
from hybridqml.circuits import experiments
from hybridqml.linalg.hhl.embedding import embed_factor
from hybridqml.linalg.hhl.inverter import ClockInverter

COMPLEX_A = np.array([[2, 1j, 0], [1, -3, 1], [0, 1, 2 + 1j]])


def repeats(A, b, count, shots, amplify=False):
    solver = hq.HHL(A, tol=1e-5, backend=hq.Backend(shots=shots, seed=0), amplify=amplify)
    solutions = [solver.solve(b) for _ in range(count)]
    errors = np.array([solution.x.numpy() for solution in solutions]) - np.linalg.solve(A, b)
    return errors, np.array([solution.standard_error.numpy() for solution in solutions])


def test_error_falls_as_the_root_of_the_shots():
    shots = [10**4, 10**6, 10**8]
    errors = [np.sqrt((repeats(IDEAL_A, IDEAL_B, 30, n)[0] ** 2).mean()) for n in shots]
    assert np.polyfit(np.log(shots), np.log(errors), 1)[0] == pytest.approx(-0.5, abs=0.04)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("A", "b", "amplify"),
    [(IDEAL_A, IDEAL_B, False), (IRIS_A, IRIS_B, False), (IRIS_A, IRIS_B, True)],
)
def test_two_standard_errors_cover_95_percent(A, b, amplify):
    errors, claimed = repeats(A, b, 150, 20_000, amplify)
    assert 0.925 < (np.abs(errors) < 2 * claimed).mean() < 0.98


def test_complex_phases_come_from_counts():
    errors, claimed = repeats(COMPLEX_A, [1, 2j, -1], 50, 20_000)
    assert claimed.max() < 0.05
    assert (np.abs(errors / claimed) ** 2).mean() == pytest.approx(1, abs=0.2)


def test_amplification_cuts_the_error():
    plain, amplified = (repeats(IRIS_A, IRIS_B, 20, 20_000, flag)[0] for flag in (False, True))
    assert np.linalg.norm(amplified) < np.linalg.norm(plain) / 4


def test_too_few_shots_says_how_many_would_do():
    A, b = np.diag([1, 100.0]), [0, 1]
    with pytest.raises(hq.TooFewShotsError, match="amplify=True") as caught:
        hq.solve(A, b, backend=hq.Backend(shots=1000, seed=0))
    advised = int(re.search(r"about ([\d,]+) shots", str(caught.value))[1].replace(",", ""))
    for shots, amplify in ((advised, False), (1000, True)):
        solution = hq.solve(A, b, backend=hq.Backend(shots=shots, seed=0), amplify=amplify)
        assert relative_error(solution.x, np.array([0, 0.01])) < 0.4


@pytest.mark.parametrize("amplify", [False, True])
def test_scalar_read_outs_from_counts(amplify):
    solver = hq.HHL(IDEAL_A, backend=hq.Backend(shots=10**6, seed=0), amplify=amplify)
    x, v = np.linalg.solve(IDEAL_A, IDEAL_B), np.array([-1.0, 0, 2, -1])
    cosine = abs(x @ v) / np.linalg.norm(x) / np.linalg.norm(v)
    assert float(solver.overlap(IDEAL_B, v)) == pytest.approx(v @ x, rel=0.05)
    assert float(solver.distance(IDEAL_B, v)) == pytest.approx(np.sqrt(2 - 2 * cosine), rel=0.05)
    assert float(solver.expectation(IDEAL_B, IDEAL_A)) == pytest.approx(x @ IDEAL_B, rel=0.05)


STATE, REFERENCE = np.array([0.6, -0.48, 0.64, 0]), np.array([-0.8, 0, 0.6, 0])
DESIGNS = {
    "solution": partial(experiments.solution, state=STATE),
    "swap": partial(experiments.swap, state=STATE, point=REFERENCE),
    "interference": partial(experiments.interference, state=STATE, reference=REFERENCE, shift=0.3),
    "overlap": partial(experiments.overlap, state=STATE, reference=REFERENCE, share=0.125),
    "shifted": partial(experiments.shifted_overlap, state=STATE, reference=REFERENCE, shift=0.4),
}


@pytest.mark.parametrize("passes", [1, 5])
@pytest.mark.parametrize("design", DESIGNS.values(), ids=DESIGNS)
def test_the_shortcut_has_the_full_circuits_distribution(design, passes):
    embedding = embed_factor(np.random.default_rng(0).normal(size=(6, 3)), 1e-16)
    # A clock this small is far from exact, so agreeing with 1/λ would not be enough.
    short, full = (
        ClockInverter(embedding, Sampler(backend), 1, clock_qubits=2)
        .run(design, passes)
        .frequencies
        for backend in (None, full_circuits())
    )
    assert short == pytest.approx(full, abs=1e-12)
    assert full.sum() > 1e-3
