"""One training step of a user's own circuit, on our two devices and on the stock ones.

Lightning draws real counts for every shifted circuit, so "sampled" is our like-for-like figure.
Its kernels hold Python's lock, and so use one core. Qulacs runs the circuit alone on its own API,
if it is installed.
"""

import importlib.util
import warnings
from collections.abc import Callable, Iterable
from functools import cache, partial
from typing import Any

import numpy as np
import pennylane as qml
import torch

from benchmarks.measure import Log, peak_gib, timed

OURS, AER, LIGHTNING, SHOTS = "hybridqml.qubit", "hybridqml.aer", "lightning.qubit", 1000
SIZES = ((4, 6, 32), (10, 2, 32), (12, 8, 8), (16, 2, 4), (16, 8, 1), (20, 4, 1))

Step = Callable[[], None]


def circuit_shots(log: Log) -> None:
    """Time a step with shots. A rival that takes minutes runs one row, or one circuit of it."""
    log.row("qubits, layers, rows", "ours", '"sampled"', AER, LIGHTNING, "speed-up")
    speed_ups = []
    for qubits, layers, rows in SIZES:
        step = partial(classifier_step, qubits=qubits, layers=layers)
        ours = seconds(step(OURS, rows=rows))
        sampled = seconds(step(OURS, rows=rows, gradient_noise="sampled"))
        if qubits < 20:
            aer = seconds(step(AER, rows=rows))
        else:
            aer = seconds(step(AER, rows=1, trained=False)) * (1 + 2 * qubits * (layers + 1))
        lightning = seconds(step(LIGHTNING, rows=1)) * rows
        speed_ups.append((f"{qubits}, {layers}, {rows}", qubits, lightning / ours, aer / ours))
        log.row(speed_ups[-1][0], *_cells(ours, sampled, aer, lightning, lightning / ours))
    ours, aer = (seconds(molecule_step(name)) for name in (OURS, AER))
    sampled = seconds(molecule_step(OURS, gradient_noise="sampled"))
    # Lightning would shift 144 rotations. It is charged for our 96 shifted circuits alone.
    lightning = seconds(molecule_step(LIGHTNING, trained=False)) * (1 + 4 * 24)
    speed_ups.append(("LiH", 10, lightning / ours, aer / ours))
    log.row("LiH, UCCSD", *_cells(ours, sampled, aer, lightning, lightning / ours))
    for title, qubits, over_lightning, over_aer in speed_ups:
        log.figure(f"{title}: over Lightning", over_lightning, at_least=50 if qubits <= 12 else 15)
        log.figure(f"{title}: over {AER}", over_aer, at_least=1)


def circuit_exact(log: Log) -> None:
    """Time a step without shots, beside the adjoint method and backpropagation."""
    has_qulacs = importlib.util.find_spec("qulacs") is not None
    log.row("qubits, layers, rows", "ours", "Lightning's adjoint", "backpropagation", "Qulacs")
    tasks = {
        f"{qubits}, {layers}, {rows}": partial(
            classifier_step, qubits=qubits, layers=layers, rows=rows
        )
        for qubits, layers, rows in SIZES
    } | {"LiH, UCCSD": molecule_step}
    ratios = {}
    for (title, step), size in zip(tasks.items(), [*SIZES, None], strict=True):
        ours = seconds(step(OURS, shots=None))
        adjoint = seconds(step(LIGHTNING, shots=None))
        backpropagation = seconds(step("default.qubit", shots=None))
        qulacs = seconds(_qulacs_step(*size)) if has_qulacs and size else np.nan
        ratios[title] = ours / min(adjoint, backpropagation)
        log.row(title, *_cells(ours, adjoint, backpropagation, qulacs))
    for title, ratio in ratios.items():
        log.figure(f"{title}: over the faster of PennyLane's", ratio, at_most=1.2)


def circuit_scaling(log: Log) -> None:
    """Time ten times the gates, rows and terms, and take a step at 24 qubits."""
    for title, make, size in (
        ("gates", lambda n: classifier_step(OURS, 12, layers=n, rows=8), 8),
        ("rows", lambda n: classifier_step(OURS, 10, 2, rows=n), 32),
        ("terms", _random_energy_step, 50),
    ):
        ratio = seconds(make(10 * size)) / seconds(make(size))
        log.figure(f"Ten times the {title}, over one", ratio, at_most=12)
    for shots in (SHOTS, None):
        step = classifier_step(OURS, 24, 2, rows=1, shots=shots)
        log.figure(f"24 qubits, 2 layers, shots={shots}, s", timed(step)[0])
    log.figure("Peak memory of this process, GiB", peak_gib(), at_most=4)


def circuit_training(log: Log) -> None:
    """Train an Ising chain from 20 starts with each kind of gradient noise."""
    ends = {}
    for noise in ("normal", "sampled"):
        ends[noise] = np.array([_ising_error(noise, seed) for seed in range(20)])
        log.figure(f"{noise}: median error", np.median(ends[noise]))
    differences = np.log(ends["normal"] / ends["sampled"])
    log.figure("Geometric mean of their ratio", np.exp(differences.mean()))
    standard_error = differences.std(ddof=1) / np.sqrt(len(differences))
    log.figure("  in standard errors from 1", abs(differences.mean()) / standard_error, at_most=2)


def seconds(step: Step) -> float:
    """Return the median time of a step, after a first one that may translate, cache and load."""
    first = timed(step)[0]
    return first if first > 10 else timed(step, int(np.clip(2 / first, 1, 25)))[0]


def classifier_step(
    name: str,
    qubits: int,
    layers: int,
    rows: int,
    shots: int | None = SHOTS,
    trained: bool = True,
    channel: Callable[[int], object] | None = None,
    **options: Any,
) -> Step:
    """Return a step of Linear → TorchLayer → Linear, or its forward pass if it is not `trained`."""

    def circuit(inputs: torch.Tensor, weights: torch.Tensor) -> list:
        qml.AngleEmbedding(inputs, range(qubits))
        for layer in weights.split(1 if channel else layers):
            qml.BasicEntanglerLayers(layer, range(qubits))
            for wire in range(qubits if channel else 0):
                channel(wire)
        return [qml.expval(qml.Z(wire)) for wire in range(qubits)]

    qnode = _qnode(circuit, name, qubits, shots, options)
    if shots and name == LIGHTNING:  # it cannot shift a batch of inputs, unless split into rows
        qnode = qml.transforms.broadcast_expand(qnode)
    torch.manual_seed(0)
    layer = qml.qnn.TorchLayer(qnode, {"weights": (layers, qubits)})
    model = torch.nn.Sequential(torch.nn.Linear(2, qubits), layer, torch.nn.Linear(qubits, 2))
    X, y = torch.randn(rows, 2), torch.randint(2, (rows,))
    return _step_of(
        model.parameters(), lambda: torch.nn.functional.cross_entropy(model(X), y), trained
    )


@cache
def _lithium_hydride() -> Any:
    molecule = qml.qchem.Molecule(["Li", "H"], np.array([[0, 0, 0], [0, 0, 3.0]]))
    hamiltonian = qml.qchem.molecular_hamiltonian(molecule, active_electrons=2, active_orbitals=5)[
        0
    ]
    hamiltonian.compute_grouping()  # so that every device measures commuting terms together
    return hamiltonian


def molecule_step(
    name: str, shots: int | None = SHOTS, trained: bool = True, **options: Any
) -> Step:
    """Return a step of UCCSD for LiH, with 24 angles on 10 qubits."""
    singles, doubles = qml.qchem.excitations_to_wires(*qml.qchem.excitations(2, 10))
    hamiltonian = _lithium_hydride()

    def circuit(angles: torch.Tensor) -> object:
        qml.UCCSD(angles, range(10), singles, doubles, qml.qchem.hf_state(2, 10))
        return qml.expval(hamiltonian)

    angles = torch.full([24], 0.01, dtype=torch.float64, requires_grad=True)
    return _step_of([angles], partial(_qnode(circuit, name, 10, shots, options), angles), trained)


def _random_energy_step(terms: int, qubits: int = 12) -> Step:
    letters = np.random.default_rng(0).choice(list("IXYZ"), (terms, qubits))
    words = [qml.pauli.string_to_pauli_word("".join(word)) for word in letters]
    hamiltonian = qml.Hamiltonian(np.ones(terms), words)

    def circuit(angles: torch.Tensor) -> object:
        qml.BasicEntanglerLayers(angles, range(qubits))
        return qml.expval(hamiltonian)

    angles = torch.full((2, qubits), 0.3, requires_grad=True)
    return _step_of([angles], partial(_qnode(circuit, OURS, qubits, SHOTS, {}), angles))


def _ising_error(noise: str, seed: int, qubits: int = 6) -> float:
    couplings = sum(qml.Z(wire) @ qml.Z(wire + 1) for wire in range(qubits - 1))
    hamiltonian = couplings + sum(map(qml.X, range(qubits)))

    @qml.qnode(qml.device(OURS, seed=seed, gradient_noise=noise), shots=100)
    def energy(angles: torch.Tensor) -> object:
        for layer in angles:
            qml.AngleEmbedding(layer, range(qubits), rotation="Y")
            for wire in range(qubits - 1):
                qml.CZ([wire, wire + 1])
        return qml.expval(hamiltonian)

    angles = torch.tensor(
        np.random.default_rng(seed).normal(0, 0.3, (4, qubits)), requires_grad=True
    )
    step = _step_of([angles], partial(energy, angles))
    for _ in range(150):
        step()
    lowest = np.linalg.eigvalsh(qml.matrix(hamiltonian))[0]
    return qml.set_shots(energy, None)(angles).item() - lowest


def _qulacs_step(qubits: int, layers: int, rows: int) -> Step:
    """The circuit's part of the same step, on Qulacs's own API, without PennyLane or torch."""
    import qulacs

    circuit, observables = qulacs.ParametricQuantumCircuit(qubits), []
    for layer in range(1 + layers):
        for wire in range(qubits):
            circuit.add_parametric_RX_gate(wire, 0.3)
        for wire in range(qubits if layer else 0):
            circuit.add_CNOT_gate(wire, (wire + 1) % qubits)
    for wire in range(qubits):
        observables.append(qulacs.Observable(qubits))
        observables[-1].add_operator(1.0, f"Z {wire}")

    def step() -> None:
        for row in range(rows):
            for wire in range(qubits):
                circuit.set_parameter(wire, 0.1 * row + wire)
            circuit.update_quantum_state(state := qulacs.QuantumState(qubits))
            weighted = qulacs.Observable(qubits)
            for wire, observable in enumerate(observables):
                weighted.add_operator(observable.get_expectation_value(state), f"Z {wire}")
            circuit.backprop(weighted)

    return step


def _qnode(circuit: Any, name: str, qubits: int, shots: int | None, options: dict) -> qml.QNode:
    adjoint = {"diff_method": "adjoint", "device_vjp": True} if name == LIGHTNING else {}
    device = qml.device(name, wires=qubits, **options)
    return qml.QNode(circuit, device, shots=shots, **({} if shots else adjoint))


def _step_of(parameters: Iterable, loss: Callable[[], torch.Tensor], trained: bool = True) -> Step:
    optimizer = torch.optim.Adam(parameters, lr=0.05)

    def step() -> None:
        optimizer.zero_grad()
        with warnings.catch_warnings(action="ignore"), torch.set_grad_enabled(trained):
            value = loss()
            if trained:
                value.backward()
                optimizer.step()

    return step


def _cells(*values: float) -> list[str]:
    return [f"{value:.3g}" for value in values]
