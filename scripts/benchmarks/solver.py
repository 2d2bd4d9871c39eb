"""The solver's speed, against stock templates and Qrisp, and at size.

Speed-ups are of our full circuit, since the others run theirs. They compare simulations, and say
nothing of hardware: we hand Aer diagonal and multi-controlled gates whole, and Qrisp runs another
algorithm on its own simulator. Our time covers planning the clock, and reading signs and scale.
The templates and Qrisp give probabilities only.

In `batched`, only the small batch can finish without a pass of Python's garbage collector.
"""

import json
import subprocess
import time
from functools import partial
from pathlib import Path

import numpy as np
import pennylane as qml
import torch

import hybridqml as hq
from benchmarks.measure import Log, peak_gib, timed
from hybridqml.backend.aer import DirectAerDevice
from hybridqml.linalg.hhl import clock

# From Qrisp's documentation of BlockEncoding.inv.
QRISP_A = [
    [0.73255474, 0.14516978, -0.14510851, -0.0391581],
    [0.14516978, 0.68701415, -0.04929867, -0.00999921],
    [-0.14510851, -0.04929867, 0.76587818, -0.03420339],
    [-0.0391581, -0.00999921, -0.03420339, 0.58862043],
]
QRISP_B = [0, 1, 1, 1]
# A device that is passed as a function takes no shortcut.
FULL = hq.Backend(DirectAerDevice)


def templates(log: Log) -> None:
    """Run the Iris system's circuit from PennyLane's templates, on a stock device."""
    A, b = (part.to_numpy() for part in hq.data.load("thesis-iris"))
    ours, solution = timed(partial(_solve_afresh, A, b, FULL), 15)
    solver = hq.HHL(A)
    block, state = solver._inverter.block, solver._state(b)
    register = range(1, 1 + solver.clock_qubits)
    system = range(register.stop, register.stop + solver.system_qubits)
    basis = block.evolution.eigenvectors
    unitary = qml.QubitUnitary(basis * np.exp(2j * np.pi * block.evolution.turns) @ basis.T, system)

    def estimate() -> None:
        qml.MottonenStatePreparation(block.window, register)
        qml.ControlledSequence(unitary, control=register)
        qml.adjoint(qml.QFT)(register)

    # At the default optimisation level Qiskit's transpiler can panic on these gates.
    @qml.qnode(
        qml.device("qiskit.aer", wires=system.stop, method="statevector", optimization_level=0)
    )
    def stock() -> object:
        qml.MottonenStatePreparation(state, system)
        estimate()
        qml.SelectPauliRot(2 * np.arcsin(block.amplitudes), register, 0, rot_axis="Y")
        qml.adjoint(estimate)()
        return qml.probs()

    theirs, probabilities = timed(stock, 3)
    log.figure(
        "Largest difference between the two circuits",
        np.abs(probabilities - solver.circuit(b)()).max(),
        at_most=1e-8,
    )
    log.figure("Relative error", _error(solution.x, A, b), at_most=1e-3)
    log.figure("Clock qubits", solver.clock_qubits, at_most=10)
    log.figure("Stock templates, s", theirs)
    log.figure("hq.solve by the full circuit, s", ours)
    log.figure("  speed-up", theirs / ours, at_least=50)
    log.figure("By the shortcut, s", timed(partial(_solve_afresh, A, b), 15)[0])
    # The templates are handed their angles, and would run whole again for another b.
    for route, backend in (("full circuit", FULL), ("shortcut", None)):
        planned, prepared = partial(hq.solve, A, backend=backend), hq.HHL(A, backend=backend).solve
        for name, work in (("the clock planned", planned), ("A prepared", prepared)):
            log.figure(f"With {name} already, {route}, s", timed(partial(work, b), 15)[0])


def qrisp(log: Log) -> None:
    """Run Qrisp's `BlockEncoding.inv` in its own environment."""
    ours, solution = timed(partial(_solve_afresh, QRISP_A, QRISP_B, FULL), 9)
    error = _error(solution.x, QRISP_A, QRISP_B)
    log.figure("hq.solve by the full circuit, s", ours)
    log.figure("  error", error)
    log.figure("By the shortcut, s", timed(partial(_solve_afresh, QRISP_A, QRISP_B), 9)[0])
    if log.peers["qrisp"] is None:
        print("Skipped Qrisp. Install it in another environment, and pass --qrisp-python.")
        return
    script = Path(__file__).with_name("run_qrisp.py")
    printed = subprocess.check_output(
        [log.peers["qrisp"], "-P", script, json.dumps([QRISP_A, QRISP_B])], text=True
    )
    theirs = json.loads(printed[printed.rindex("{") :])
    x = np.linalg.solve(QRISP_A, QRISP_B)
    # Qrisp returns probabilities, so it is judged without sign or scale.
    their_error = np.linalg.norm(np.sqrt(theirs["probabilities"]) - np.abs(x) / np.linalg.norm(x))
    log.figure(f"Qrisp {theirs['version']}, warm, s", theirs["seconds"])
    log.figure("  error", their_error, at_least=error)
    log.figure("The full circuit's speed-up", theirs["seconds"] / ours, at_least=50)


def sizes(log: Log) -> None:
    """Solve dense non-symmetric systems, and time a refusal."""
    rng = np.random.default_rng(0)

    def system(size: int, condition: float) -> tuple[np.ndarray, np.ndarray]:
        left, right = np.linalg.qr(rng.normal(size=(2, size, size)))[0]
        return left * np.geomspace(1, 1 / condition, size) @ right, rng.normal(size=size)

    hq.solve([[1]], [1])
    for size, condition, limit in (
        (64, 100, 5),
        (256, 20, 15),
        (512, 100, np.inf),
        (2, 9e4, np.inf),
    ):
        A, b = system(size, condition)
        seconds, solution = timed(partial(hq.solve, A, b))
        name = f"{size}×{size}, κ = {condition:g}, {solution.resources.qubits} qubits"
        log.figure(f"{name}, s", seconds, at_most=limit)
        log.figure("  error", _error(solution.x, A, b), at_most=1e-3)
        log.figure("  peak GiB so far", peak_gib(), at_most=2 if size == 256 else np.inf)
        log.figure("  numpy.linalg.solve, s", timed(partial(np.linalg.solve, A, b), 5)[0])
    log.figure(
        "Refusing 512×512 at κ = 9e5, s", timed(partial(_refused, *system(512, 9e5)))[0], at_most=1
    )


def _refused(A: np.ndarray, b: np.ndarray) -> None:
    try:
        _solve_afresh(A, b)
    except hq.LimitError:
        return
    raise AssertionError("The system was not refused.")


def _solve_afresh(A: object, b: object, backend: hq.Backend | None = None) -> hq.Solution:
    """Solve with the clock's planning included, which a second call would reuse."""
    clock._best_plan.cache_clear()
    return hq.solve(A, b, backend=backend)


def _error(x: object, A: object, b: object) -> float:
    true = np.linalg.solve(A, b)
    return float(np.linalg.norm(np.asarray(x) - true) / np.linalg.norm(true))


def batched(log: Log) -> None:
    """Time 8×8 systems, forward and backward, as a batch and in a loop."""

    def seconds(count: int, is_batch: bool) -> float:
        torch.manual_seed(0)
        A = (torch.randn(count, 8, 8).double() + 8 * torch.eye(8)).requires_grad_()
        b, times = torch.randn(count, 8).double(), []
        for _ in range(4):
            began = time.process_time()
            pairs = [(A, b)] if is_batch else zip(A, b, strict=True)
            sum(hq.solve(*pair).x.sum() for pair in pairs).backward()
            times.append(time.process_time() - began)
        return min(times)

    log.figure("A batch of 32, s", batch := seconds(32, True))
    log.figure("A loop over them, s", seconds(32, False))
    log.figure("A batch of 320, over that of 32", seconds(320, True) / batch, at_most=12)
