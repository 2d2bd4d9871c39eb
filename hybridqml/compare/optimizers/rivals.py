"""SPSA, Rotosolve and the block-diagonal natural gradient, as PennyLane's optimizers define them.

Those optimizers send one circuit at a time, and cannot take a QNode or a loss that uses torch.
These send all that they can in one job.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from itertools import combinations_with_replacement, count
from typing import Any

import numpy as np
import pennylane as qml
import torch
from pennylane.measurements import ExpectationMP, MeasurementProcess
from torch import Tensor

from hybridqml._inputs import Array
from hybridqml.backend import off_the_record
from hybridqml.compare.optimizers.task import BudgetStart, NotApplicableError
from hybridqml.errors import InputError
from hybridqml.optim.geometry.circuit import TrainedCircuit
from hybridqml.optim.geometry.linearized import Linearized

# Spall (1998) gives the exponents and the delay. Kandala et al. (2017) calibrate the gain.
_STEP_EXPONENT, _SHIFT_EXPONENT, _DELAY = 0.602, 0.101, 0.1
_FIRST_SHIFT, _CALIBRATION_PAIRS = 0.2, 25
_MOST_FREQUENCIES = 32  # of one angle; each costs Rotosolve two values of the loss
_DIAG_SHIFT = 0.01


def spsa(start: BudgetStart, first_step: float) -> Iterator[None]:
    """Step against the slope along random signs.

    Up to a tenth of the shots calibrate the gain, so that each angle first moves by `first_step`.
    """
    angles, delay = start.angles.detach(), _DELAY * start.steps
    generator = np.random.default_rng(start.seed)

    def slopes(number: int, shift: float) -> tuple[Tensor, Array]:
        signs = torch.tensor(generator.choice([-1, 1], size=(number, *angles.shape))).to(angles)
        ahead, behind = _losses(
            start, [*(angles + shift * signs), *(angles - shift * signs)]
        ).reshape(2, -1)
        return signs, (ahead - behind) / (2 * shift)

    pairs = min(1 + start.gradients * angles.numel() // 10, _CALIBRATION_PAIRS)
    usual_slope = np.abs(slopes(pairs, _FIRST_SHIFT)[1]).mean()
    gain = first_step * (delay + 1) ** _STEP_EXPONENT / (usual_slope or 1)
    for step in count(1):
        (signs,), (slope,) = slopes(1, _FIRST_SHIFT / step**_SHIFT_EXPONENT)
        angles -= gain / (delay + step) ** _STEP_EXPONENT * slope * signs
        yield


def rotosolve(start: BudgetStart) -> Iterator[None]:
    """Move each angle in turn to the minimum of the loss's Fourier series in it.

    That is the method of Ostaszewski et al. (2021), for any whole frequencies. A step is a sweep.
    """
    spectra, angles = _spectra(start), start.angles.detach()
    while True:
        for index, (base, highest) in spectra.items():
            unit = torch.zeros(angles.numel()).index_fill(0, torch.tensor(index), 1)
            unit = unit.to(angles).view(angles.shape) / base
            phases = np.linspace(0, 2 * np.pi, 2 * highest + 1, endpoint=False)
            series = np.fft.rfft(_losses(start, [angles + phase * unit for phase in phases]))
            angles += _lowest_phase(series) * unit
        yield


class BlockDiagonalMetric:
    """The metric of Stokes et al. (2020), measured with one circuit for each layer of gates.

    A block is the covariance of a layer's generators in the state before it. PennyLane first breaks
    an excitation into eight rotations. Here it stays whole, which needs fewer circuits.
    """

    def __init__(self, start: BudgetStart) -> None:
        self._start = start
        self._last: Linearized | None = None
        self._measurements: dict[Any, list[Any]] = {}
        self._linearize()

    def precondition(self) -> None:
        """Turn the angles' gradient into the natural gradient."""
        circuit, linear = self._start.circuit, self._linearize()
        places = np.cumsum([0, *(len(gate.data) for gate in linear.gates)])
        trained = [int(places[gate] + place) for gate, place in linear.slots]
        with off_the_record():
            graph = qml.tape.QuantumScript(linear.gates, trainable_params=trained).graph
            layers = list(graph.iterate_parametrized_layers())
            tapes = [
                qml.tape.QuantumScript(layer.pre_ops, self._moments(layer.ops), circuit.shots)
                for layer in layers
            ]
        metric = np.zeros((linear.jacobian.shape[-1],) * 2)
        for layer, found in zip(layers, qml.execute(tapes, circuit.device), strict=True):
            size = len(layer.ops)
            means, products = np.array(found[:size]), np.zeros((size, size))
            products[np.triu_indices(size)] = products.T[np.triu_indices(size)] = found[size:]
            slopes = linear.jacobian[0, list(map(trained.index, layer.param_inds))]
            metric += slopes.T @ (products - np.outer(means, means)) @ slopes
        values, vectors = np.linalg.eigh(metric)  # shot noise can make a variance negative
        inverse = torch.tensor(vectors / (values.clip(0) + _DIAG_SHIFT) @ vectors.T)
        gradient: Any = self._start.angles.grad
        gradient.copy_((inverse.to(gradient) @ gradient.flatten()).view_as(gradient))

    def _linearize(self) -> Linearized:
        self._last = _linearized(self._start, self._start.angles, self._last)
        return self._last

    def _moments(self, gates: Sequence[Any]) -> list[Any]:
        """Return the measurements of a layer's generators, and then of their products."""
        key = tuple((gate.name, gate.wires, repr(gate.hyperparameters)) for gate in gates)
        if key not in self._measurements:
            generators = [_as_paulis(gate.generator(), gate.wires) for gate in gates]
            products = [a @ b for a, b in combinations_with_replacement(generators, 2)]
            self._measurements[key] = [qml.expval(_real(each)) for each in generators + products]
        return self._measurements[key]


def _as_paulis(generator: Any, wires: Any) -> Any:
    if generator.pauli_rep is not None:
        return generator.pauli_rep
    return qml.pauli_decompose(qml.matrix(generator, wires), wire_order=wires, pauli=True)


def _real(paulis: Any) -> Any:
    """Return a Hermitian sum of Pauli words as an observable with real coefficients."""
    terms = {word: float(np.real(value)) for word, value in paulis.items() if abs(value) > 1e-12}
    return qml.pauli.PauliSentence(terms).operation(wire_order=paulis.wires)


@torch.no_grad()
def _losses(start: BudgetStart, points: Sequence[Tensor]) -> Array:
    """Measure the loss at each point, in one job."""
    build = qml.workflow.construct_batch(start.circuit, level="user")
    batches = [build(point) for point in points]
    tapes = [tape for own, _ in batches for tape in own]
    found = iter(qml.execute(tapes, start.circuit.device, interface="torch"))
    outputs = [finish([next(found) for _ in own])[0] for own, finish in batches]
    if start.loss is None:
        return np.array(list(map(float, outputs)))
    # A QNode arranges its results as its function returns them, and a tape does not.
    with off_the_record(), qml.queuing.AnnotatedQueue():
        returned = start.circuit.func(points[0])
    leaves, structure = qml.pytrees.flatten(returned, lambda x: isinstance(x, MeasurementProcess))
    outputs = [qml.pytrees.unflatten(o if len(leaves) > 1 else [o], structure) for o in outputs]
    return np.array([float(start.loss(each)) for each in outputs])


def _linearized(start: BudgetStart, angles: Tensor, last: Linearized | None) -> Linearized:
    """Return the circuit as gates that each have one angle, and their slopes in the weights."""
    try:
        with TrainedCircuit(start.circuit).gates_with_graph(((angles,), {})) as gates:
            linear = Linearized.of(list(_with_one_angle(gates)), [angles], last)
    except InputError as error:
        raise NotApplicableError("its angles do not all belong to rotations") from error
    if linear.batch_size > 1:
        raise NotApplicableError("the circuit runs on a batch")
    return linear


def _with_one_angle(gates: Sequence[Any]) -> Iterator[Any]:
    for gate in gates:
        is_trained = any(getattr(value, "requires_grad", False) for value in gate.data)
        if is_trained and isinstance(gate, qml.StatePrep):
            raise InputError("Amplitudes are trained.")
        if is_trained and not gate.has_generator:
            yield from _with_one_angle(gate.decomposition())
        else:
            yield gate


def _spectra(start: BudgetStart) -> dict[int, tuple[float, int]]:
    """Return each angle's base frequency, and the highest multiple of it that the loss has."""
    linear = _linearized(start, start.angles, None)
    with off_the_record():
        (measurement, *others) = qml.tape.make_qscript(start.circuit.func)(
            start.angles
        ).measurements
    if start.loss or others or not isinstance(measurement, ExpectationMP):
        raise NotApplicableError("the loss is not one expectation")
    if any(getattr(each, "requires_grad", False) for each in getattr(measurement.obs, "data", ())):
        raise NotApplicableError("the observable depends on the angles")
    moved = (start.angles + torch.rand_like(start.angles)).detach().requires_grad_()
    elsewhere = _linearized(start, moved, None).jacobian
    if elsewhere.shape != linear.jacobian.shape or not np.allclose(elsewhere, linear.jacobian):
        raise NotApplicableError("the gates' angles are not linear in the weights")
    of_gates = [linear.gates[gate].parameter_frequencies[0] for gate, _ in linear.slots]
    spectra = {}
    for index, slopes in enumerate(np.abs(linear.jacobian[0]).T):
        own = [
            slope * np.array(each) for slope, each in zip(slopes, of_gates, strict=True) if slope
        ]
        if own:
            spectra[index] = _base_and_highest(np.concatenate(own), sum(map(max, own)))
    return spectra


def _base_and_highest(frequencies: Array, highest: float) -> tuple[float, int]:
    ratios = frequencies / frequencies.min()
    fractions = [Fraction(ratio).limit_denominator(_MOST_FREQUENCIES) for ratio in ratios]
    base = frequencies.min() / math.lcm(*(each.denominator for each in fractions))
    if highest / base > _MOST_FREQUENCIES + 0.5 or not np.allclose(
        np.array(fractions, float), ratios
    ):
        raise NotApplicableError(f"an angle has over {_MOST_FREQUENCIES} frequencies")
    return float(base), round(highest / base)


def _lowest_phase(series: Array) -> float:
    """Return where a Fourier series is lowest, from the roots of its derivative."""
    orders = np.arange(1 - len(series), len(series))
    coefficients = np.concatenate([series[:0:-1].conj(), series])
    phases = np.append(0.0, np.angle(np.roots((orders * coefficients)[::-1])))
    return float(phases[np.argmin((np.exp(1j * np.outer(phases, orders)) @ coefficients).real)])
