"""A user's QNode as jobs: their number, mitigation and memory. The service is the tests' mock."""

import sys
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pennylane as qml
import torch
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeTorino

import hybridqml as hq
from benchmarks.measure import Log, peak_gib, timed

sys.path.append(str(Path(__file__).parents[2] / "tests"))
from vendors import ibm_device

SHOTS, MANY_SHOTS, ROWS, QUBITS = 1000, 20_000, 32, 4
SNAPSHOTS = ("manila", "sherbrooke", "torino")
LAYERS = (1, 2, 3, 6, 12, 24)

_DRAWS, _SEEDS = 40, 3


def hardware_step(log: Log) -> None:
    """Count a hybrid model's jobs, and time it outside the service. The plugin runs one row."""
    mock = ibm_device()
    jobs, ours = _step(hq.Device(QUBITS, backend=mock), mock.service, ROWS)
    log.figure(f"{ROWS} rows: jobs", jobs, at_most=2)
    log.figure("  seconds outside the service", ours)
    mock = ibm_device()
    jobs, stock = _step(qml.device("qiskit.remote", wires=QUBITS, backend=mock), mock.service, 1)
    log.figure(f"qiskit.remote, one row times {ROWS}: jobs", jobs * ROWS)
    log.figure("  seconds outside the service", stock * ROWS)


def hardware_mitigation(log: Log) -> None:
    """Find the root-mean-square error of each qubit's ⟨Z⟩, over random angles."""
    log.row(
        "snapshot, layers",
        *("exact: none", "readout", "True"),
        *(f"{SHOTS:,} shots: none", "readout", "True", "none at twice the shots"),
        *(f"{MANY_SHOTS:,} shots: True", "none at twice the shots"),
        *("variance over none: readout", "True"),
    )
    gains = []
    for name in SNAPSHOTS:
        # Each seed has a calibration of its own, whose error then counts too.
        plain, readout, full = (
            [hq.Device(backend=name, mitigate=mitigate, seed=seed) for seed in range(seeds)]
            for mitigate, seeds in ((False, 1), ("readout", _SEEDS), (True, _SEEDS))
        )
        kinds = plain * _SEEDS, readout, full
        for layers in LAYERS:
            angles = np.random.default_rng(layers).uniform(0, 2 * np.pi, (_DRAWS, layers, QUBITS))
            values = partial(_values, angles)
            ideal = values([hq.Device()], None)
            exact = [values(devices[:1], None) for devices in kinds]
            few = [values(devices, SHOTS) for devices in kinds]
            more = [values(kinds[0], 2 * SHOTS), values(full, MANY_SHOTS)]
            more.append(values(kinds[0], 2 * MANY_SHOTS))
            errors = [_rms(each - ideal) for each in (*exact, *few, *more)]
            variances = [_rms(a - b) ** 2 for a, b in zip(few, exact, strict=True)]
            prices = (f"{each / variances[0]:.1f}" for each in variances[1:])
            log.row(f"{name}, {layers}", *(f"{error:.4f}" for error in errors), *prices)
            if layers <= 3:
                gains.append([errors[0] / errors[2], errors[6] / errors[5], errors[8] / errors[7]])
    exactly, with_few, with_many = np.min(gains, axis=0)
    log.figure("Least gain of True up to three layers, exact", exactly, at_least=2)
    log.figure(f"  at {SHOTS:,} shots, over none at twice as many", with_few)
    log.figure(f"  at {MANY_SHOTS:,} shots, over none at twice as many", with_many)


def hardware_memory(log: Log) -> None:
    """Take an expectation on a GHZ state of 100 of Torino's qubits. Its exact value is −1."""

    def circuit() -> Any:
        qml.H(0)
        for wire in range(99):
            qml.CNOT([wire, wire + 1])
        return qml.expval(qml.prod(*map(qml.X, range(100))) - 2 * qml.Z(0) @ qml.Z(99))

    mock = ibm_device(snapshot=FakeTorino, simulator=AerSimulator(method="stabilizer"))
    took, value = timed(qml.QNode(circuit, hq.Device(backend=mock, seed=0), shots=SHOTS))
    log.figure("100 qubits: error", abs(value + 1), at_most=1e-9)
    log.figure("  seconds, with routing and the simulator", took)
    log.figure("  peak memory of this process, GiB", peak_gib(), at_most=1)


def _step(device: Any, service: Any, rows: int) -> tuple[int, float]:
    """Return the jobs of a second step, and its seconds without those of the mock's simulator."""

    def circuit(inputs: torch.Tensor, weights: torch.Tensor) -> list:
        qml.AngleEmbedding(inputs, range(QUBITS))
        qml.BasicEntanglerLayers(weights, range(QUBITS))
        return [qml.expval(qml.Z(wire)) for wire in range(QUBITS)]

    def step() -> None:
        outputs = model(X) if rows > 1 else model(X[0])[None]  # PennyLane cannot shift a batch
        torch.nn.functional.cross_entropy(outputs, y).backward()

    def timed_results(*request: Any) -> Any:
        took, results = timed(partial(results_of, *request))
        inside.append(took)
        return results

    torch.manual_seed(0)
    layer = qml.qnn.TorchLayer(qml.QNode(circuit, device, shots=SHOTS), {"weights": (2, QUBITS)})
    model = torch.nn.Sequential(torch.nn.Linear(2, QUBITS), layer, torch.nn.Linear(QUBITS, 2))
    X, y = torch.randn(rows, 2), torch.randint(2, (rows,))
    step()
    inside: list[float] = []
    results_of, service.results_of = service.results_of, timed_results
    took = timed(step)[0]
    return len(inside), took - sum(inside)


def _values(angles: np.ndarray, devices: list[hq.Device], shots: int | None) -> np.ndarray:
    def circuit() -> list:
        qml.BasicEntanglerLayers(angles, range(QUBITS), rotation=qml.RY)
        return [qml.expval(qml.Z(wire)) for wire in range(QUBITS)]

    return np.array([qml.QNode(circuit, device, shots=shots)() for device in devices])


def _rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(errors**2)))
