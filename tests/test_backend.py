import subprocess
import sys

import numpy as np
import pennylane as qml
import pytest
from problems import IDEAL_A, IDEAL_B, matrix_with, noisy, relative_error
from qiskit_aer.noise import NoiseModel, depolarizing_error, pauli_error

import hybridqml as hq

X = np.array([11, 3, 3, 5]) / 32
SMALL = [[1.5, 0.5], [0.5, 1.5]]

DEVICES = {
    "aer": "qiskit.aer",
    "rows": "hybridqml.aer",
    "lightning": "lightning.qubit",
    "default": "default.qubit",
    "own-default": lambda wires: qml.device("default.qubit", wires=wires),
    "own-aer": lambda wires: qml.device("qiskit.aer", wires=wires, method="statevector"),
}


@pytest.mark.parametrize("device", DEVICES.values(), ids=DEVICES)
def test_every_device_gives_the_signed_solution(device):
    assert relative_error(hq.solve(IDEAL_A, -IDEAL_B, backend=hq.Backend(device)).x, -X) < 1e-3


@pytest.mark.parametrize("device", DEVICES.values(), ids=DEVICES)
def test_shots_repeat_with_the_seed_and_differ_between_calls(device):
    def two_calls(seed):
        backend = hq.Backend(device, shots=5_000, seed=seed)
        return [float(hq.swap_test([1, 2], [2, 1], backend=backend)) for _ in range(2)]

    first = two_calls(0)
    assert first == two_calls(0) != two_calls(1)
    assert first[0] != first[1]
    assert first == pytest.approx([0.64, 0.64], abs=0.05)


def test_no_shots_means_exact_where_the_stock_device_would_sample():
    assert float(hq.swap_test([1, 2], [2, 1])) == pytest.approx(0.64, abs=1e-14)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_device_that_only_samples_needs_shots():
    def device(wires):
        return qml.device("qiskit.aer", wires=wires, seed_simulator=0)

    with pytest.raises(hq.InputError, match="only sample"):
        hq.swap_test([1, 2], [2, 1], backend=hq.Backend(device))
    value = hq.swap_test([1, 2], [2, 1], backend=hq.Backend(device, shots=5_000))
    assert float(value) == pytest.approx(0.64, abs=0.05)


def test_each_shot_gets_its_own_noise():
    model = NoiseModel()
    model.add_all_qubit_quantum_error(pauli_error([("X", 0.25), ("I", 0.75)]), ["measure"])
    backend = hq.Backend(shots=20_000, seed=0, noise_model=model)
    with pytest.warns(hq.AccuracyWarning, match="not to be trusted"):
        values = [float(hq.swap_test([1, 0], [1, 0], backend=backend)) for _ in range(2)]
    assert values == pytest.approx([0.5, 0.5], abs=0.03)
    assert values[0] != values[1]


@pytest.mark.slow
def test_error_grows_with_noise():
    def error(level):
        solution = hq.solve(SMALL, [1, 0], backend=noisy(level))
        return relative_error(solution.x, np.array([0.75, -0.25]))

    quiet = error(1e-6)
    with pytest.warns(hq.AccuracyWarning, match="not to be trusted"):
        assert quiet < 0.02 < error(1e-3) < error(1e-2) / 3


def test_noisy_runs_repeat_with_the_seed():
    first, second = (hq.solve(SMALL, [1, 0], backend=noisy(1e-3, shots=2000)).x for _ in range(2))
    assert first.tolist() == second.tolist()


@pytest.mark.parametrize("seed", range(3))
def test_three_qubit_unitaries_compile_without_a_panic(seed):
    A = matrix_with([2, 1.5, 1.2, 1], np.random.default_rng(seed))
    assert hq.solve(A, [1, 0, 0, 0]).resources.gate_counts.keys() == {"u3", "cx"}


def _noise_on(gate):
    model = NoiseModel()
    model.add_all_qubit_quantum_error(depolarizing_error(0.1, 1), [gate])
    return model


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"device": "qiskit.air"}, "No PennyLane device"),
        ({"device": 3}, "name or a function"),
        ({"shots": 0}, "shots must be"),
        ({"shots": 1.5}, "shots must be"),
        ({"seed": -1}, "seed must be"),
        ({"noise_model": _noise_on("sx")}, "needs shots"),
        ({"noise_model": _noise_on("t"), "shots": 10}, "no compiled circuit"),
        ({"noise_model": _noise_on("sx"), "shots": 10, "device": "default.qubit"}, "only on"),
    ],
)
def test_bad_backends_are_refused(arguments, message):
    with pytest.raises(hq.InputError, match=message):
        hq.Backend(**arguments)


@pytest.mark.slow
def test_importing_the_package_and_the_command_loads_nothing_heavy():
    code = "import sys, hybridqml.cli; print({'torch', 'pennylane', 'pandas'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_every_public_name_loads():
    import hybridqml.compare.report  # noqa: F401

    assert all(callable(getattr(hq, name)) for name in hq.__all__)
