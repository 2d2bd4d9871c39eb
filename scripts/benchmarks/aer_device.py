"""One training step of a user's own circuit, on "hybridqml.aer" and on the stock devices."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from unittest import mock

import numpy as np
import pennylane as qml
import torch
from qiskit_aer.backends import aer_simulator

from benchmarks.measure import Log, peak_gib, timed

OURS, ROWS, SHOTS = "hybridqml.aer", 32, 1000
SIZES = ((3, 2), (4, 6))


def circuit_step(log: Log) -> None:
    """Time Linear → TorchLayer → Linear. Slow devices run a few rows, which are scaled to 32."""
    for qubits, layers in SIZES:
        step = partial(_classifier_step, qubits=qubits, layers=layers)
        ours = _seconds(step(OURS), 15)
        log.figure(f"{qubits} qubits, {layers} layers, s", ours)
        for name, rows, repeats, target in (
            ("lightning.qubit", ROWS, 3, 20),
            ("qiskit.aer", 1, 1, 1000),
        ):
            theirs = timed(step(name, rows=rows), repeats)[0] * ROWS / rows
            log.figure(f"  {name}, from {rows} rows, s", theirs)
            log.figure("    speed-up", theirs / ours, at_least=target)
        log.figure(
            "  default.qubit's backpropagation, no shots, s",
            _seconds(step("default.qubit", shots=None)),
        )
    log.figure(
        "Share of the larger step outside Aer's C++", _python_share(step(OURS)), at_most=1 / 3
    )
    log.figure(
        "Ten times the batch, over one", _seconds(step(OURS, rows=10 * ROWS)) / ours, at_most=12
    )
    before = peak_gib()
    step(OURS, rows=100 * ROWS)()
    log.figure("Peak memory added by 100 times the batch, GiB", peak_gib() - before, at_most=0.25)
    noisy = step(OURS, backend="torino")
    log.figure("On Torino: the first step, with routing, s", timed(noisy)[0], at_most=10)
    log.figure("  later steps, s", timed(noisy, 3)[0], at_most=10)


def circuit_sizes(log: Log) -> None:
    """Time a molecule's gradient and wider circuits, with shots and without."""
    rivals = (("lightning.qubit", SHOTS), ("lightning.qubit", None), ("default.qubit", None))
    log.row(
        "task",
        "ours, shots",
        "ours, exact",
        "qiskit.aer, shots",
        *(f"{n}, shots={s}" for n, s in rivals),
    )
    tasks = {
        "H₃⁺, 6 qubits, 8 angles": (_molecule_step, None),
        "10 qubits, 2 layers, 32 rows": (partial(_classifier_step, qubits=10, layers=2), ROWS),
        "16 qubits, 2 layers, 4 rows": (partial(_classifier_step, qubits=16, layers=2), 4),
    }
    for title, (step, rows) in tasks.items():
        whole, one = ({"rows": rows}, {"rows": 1}) if rows else ({}, {"trained": False})
        cells = [_seconds(step(OURS, shots=shots, **whole), 3) for shots in (SHOTS, None)]
        # The stock device runs one row, or one energy of the molecule's 33.
        cells.append(timed(step("qiskit.aer", **one))[0] * (rows or 33))
        cells += [_seconds(step(name, shots=shots, **whole), 1) for name, shots in rivals]
        log.row(title, *(f"{each:.3g}" for each in cells))


def _seconds(step: Callable[[], None], repeats: int = 5) -> float:
    step()  # every device may translate, cache and load once
    return timed(step, repeats)[0]


def _python_share(step: Callable[[], None]) -> float:
    inside, execute = [], aer_simulator.cpp_execute_circuits

    def watched(*arguments: object) -> object:
        seconds, result = timed(partial(execute, *arguments))
        inside.append(seconds)
        return result

    step()
    with mock.patch.object(aer_simulator, "cpp_execute_circuits", watched):
        start = time.perf_counter()
        timed(step, 15)
        return 1 - sum(inside) / (time.perf_counter() - start)


def _classifier_step(
    name: str, qubits: int, layers: int, rows: int = ROWS, shots: int | None = SHOTS, **options: str
) -> Callable[[], None]:
    @qml.qnode(qml.device(name, wires=qubits, **options), shots=shots)
    def circuit(inputs: torch.Tensor, weights: torch.Tensor) -> list:
        qml.AngleEmbedding(inputs, range(qubits))
        qml.BasicEntanglerLayers(weights, range(qubits))
        return [qml.expval(qml.Z(wire)) for wire in range(qubits)]

    # Stock devices cannot shift a batch of inputs, unless it is first split into rows.
    qnode = qml.transforms.broadcast_expand(circuit) if shots and name != OURS else circuit
    torch.manual_seed(0)
    layer = qml.qnn.TorchLayer(qnode, {"weights": (layers, qubits)})
    model = torch.nn.Sequential(torch.nn.Linear(2, qubits), layer, torch.nn.Linear(qubits, 2))
    X, y = torch.randn(rows, 2), torch.randint(2, (rows,))
    return _step_of(model.parameters(), lambda: torch.nn.functional.cross_entropy(model(X), y))


def _molecule_step(
    name: str, shots: int | None = SHOTS, trained: bool = True
) -> Callable[[], None]:
    corners = np.array([[0, 0, 0], [1.65, 0, 0], [0.825, 1.429, 0]])
    molecule = qml.qchem.Molecule(["H"] * 3, corners, charge=1)
    hamiltonian, qubits = qml.qchem.molecular_hamiltonian(molecule)
    hamiltonian.compute_grouping()  # so that every device measures commuting terms together
    singles, doubles = qml.qchem.excitations(2, qubits)

    @qml.qnode(qml.device(name, wires=qubits), shots=shots)
    def energy(angles: torch.Tensor) -> object:
        qml.AllSinglesDoubles(
            angles, range(qubits), qml.qchem.hf_state(2, qubits), singles, doubles
        )
        return qml.expval(hamiltonian)

    angles = torch.zeros(len(singles) + len(doubles), dtype=torch.float64, requires_grad=True)
    return _step_of([angles], partial(energy, angles)) if trained else partial(energy, angles)


def _step_of(parameters: object, loss: Callable[[], torch.Tensor]) -> Callable[[], None]:
    optimizer = torch.optim.Adam(parameters, lr=0.05)

    def step() -> None:
        optimizer.zero_grad()
        with warnings.catch_warnings(action="ignore"):
            loss().backward()
        optimizer.step()

    return step
