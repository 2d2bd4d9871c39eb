"""The textbook HHL and SWAP test of Hoffnagle (2023)."""

from __future__ import annotations

import math
from dataclasses import replace

from hybridqml._inputs import ArrayLike, normalise, one_of, precision_of, whole_number
from hybridqml.backend import Backend, Sampler
from hybridqml.circuits import experiments
from hybridqml.circuits.overlap import unit_vector
from hybridqml.errors import InputError
from hybridqml.linalg.hhl.embedding import embed_square
from hybridqml.linalg.hhl.textbook import textbook_block
from hybridqml.linalg.readout import distance_at, fidelity_of
from hybridqml.papers.readout import PaperSolution, read_out, real_system, run_accepted


def textbook_hhl(
    A: ArrayLike,
    b: ArrayLike,
    *,
    clock_qubits: int,
    scaling: bool = True,
    embedding: str = "dilation",
    point: ArrayLike | None = None,
    reduced: bool = False,
    backend: Backend | None = None,
) -> PaperSolution:
    """Run HHL with a Hadamard clock and a rotation by exactly 1/bin, as Qiskit's did.

    It is exact when the eigenvalues fall on bins, and irregular otherwise. The probabilities and
    the SWAP test accept on the ancilla alone, so a clock left entangled biases them.

    Args:
        A: A real matrix.
        b: A non-zero real vector.
        clock_qubits: The size of the clock, with its sign qubit.
        scaling: Choose the evolution time so that the smallest eigenvalue falls on a bin, as high
            as the largest allows. Otherwise eigenvalue λ falls on bin λ.
        embedding: `"dilation"`, for a square A, or `"normal"` for AᵀA x = Aᵀb.
        point: A vector to compare with x by a SWAP test.
        reduced: Use the SWAP test that drops a CNOT per qubit.
        backend: Where to run.

    Examples:
        >>> from hybridqml.papers import textbook_hhl
        >>> textbook_hhl([[1.25, 0], [0, 1]], [1, 1], clock_qubits=5).x
        tensor([0.8000, 1.0000], dtype=torch.float64)
    """
    sampler, (matrix, rhs) = Sampler(backend), real_system(A, b)
    clock_qubits, size = whole_number(clock_qubits, "clock_qubits", minimum=2), matrix.shape[1]
    if one_of(embedding, "embedding", ("dilation", "normal")) == "normal":
        matrix, rhs = matrix.T @ matrix, matrix.T @ rhs
    elif len(matrix) != size:
        raise InputError("A dilation needs a square A. Use embedding='normal'.")
    embedded = embed_square(matrix, precision_of(A))
    system = math.ceil(math.log2(len(embedded.eigenvalues)))
    width = 2 + clock_qubits + system * (1 if point is None else 2)
    sampler.require(width, "This textbook HHL", "Use fewer clock_qubits")
    block, constant = textbook_block(embedded, clock_qubits, scaling)
    register = embedded.rows.load(rhs)
    solution = read_out(block, register, size, constant, sampler)

    state, on_ancilla = normalise(register)[0], {experiments.ANCILLA: 1}
    accepted = run_accepted(replace(experiments.solution(block, state), accept=on_ancilla), sampler)
    probabilities = solution.probabilities.new_tensor(accepted[:size] / accepted.sum())
    solution = replace(
        solution, probabilities=probabilities, success_probability=float(accepted.sum())
    )
    if point is None:
        return solution
    if len(other := unit_vector(point, "point")) != size:
        raise InputError(f"point has {len(other)} entries but x has {size}. They must match.")
    test = experiments.swap(block, state, embedded.columns.place(other), reduced)
    fidelity = fidelity_of(*run_accepted(replace(test, accept=on_ancilla), sampler))
    return replace(solution, distance=distance_at(fidelity), qubits=test.qubits)
