"""Tr ρ² by a SWAP test between two copies of ρ (Boldini and Lumini, 2024)."""

from __future__ import annotations

from functools import partial

import torch

from hybridqml._inputs import ArrayLike, as_array, precision_of, qubits_for, result_dtype
from hybridqml.backend import Backend, Circuit, Sampler, check_backend
from hybridqml.circuits.overlap import swap_test
from hybridqml.linalg import gradients
from hybridqml.linalg.batches import Operand, map_items
from hybridqml.pca.density import Density, check_square, density_of


def purity(covariance: ArrayLike, *, backend: Backend | None = None) -> torch.Tensor:
    """Return Tr ρ², where ρ = covariance / trace. It is 1 for rank one and 1/d for no preference.

    Two purifications of ρ are prepared, and a SWAP test compares their system registers. The
    result is differentiable with respect to a torch input. With shots it is unbiased, so it can
    fall a little below 1/d. Leading dimensions are a batch.

    Args:
        covariance: A symmetric positive semi-definite matrix. The circuit has 4⌈log₂ d⌉ + 1
            qubits, so the default backend takes d up to 64.
        backend: Where to run.

    Examples:
        >>> import hybridqml as hq
        >>> hq.purity([[0.38, 0.57], [0.57, 1.30]])
        tensor(0.8802, dtype=torch.float64)
    """
    test = partial(_purity, check_backend(backend))
    return map_items(test, Operand(covariance, "The covariance", 2))


def _purity(backend: Backend, covariance: ArrayLike) -> torch.Tensor:
    sampler, size = Sampler(backend), check_square(covariance)
    sampler.require(4 * max(qubits_for(size), 1) + 1, "This purity", "Use fewer features")
    checked = as_array(covariance, "The covariance", (2,), allow_complex=True)
    density = density_of(checked, precision_of(covariance))
    same, different = sampler.run(purity_circuit(density))
    # Tr ρ² is a ratio of two polynomials. The circuit gives its value, and that fixes its slope.
    rho = gradients.on_graph(covariance, checked) / density.trace
    value = gradients.with_gradient_of(gradients.inner(rho, rho).real, float(same - different))
    trace = gradients.with_gradient_of(rho.diagonal().sum().real, 1.0)
    return (value / trace**2).to(result_dtype(covariance))


def purity_circuit(density: Density) -> Circuit:
    """Return the circuit whose ⟨Z⟩ is the purity."""
    return Circuit(partial(_compare_copies, density), 4 * density.qubits + 1, [0])


def _compare_copies(density: Density) -> None:
    size = density.qubits
    first, first_mirror, second, second_mirror = (
        range(1 + index * size, 1 + (index + 1) * size) for index in range(4)
    )
    density.purify(first, first_mirror)
    density.purify(second, second_mirror)
    swap_test(0, first, second)
