"""Estimates, with standard errors, from the outcomes of an `Inverter`'s experiments.

Throughout, y is the accepted branch for a unit right-hand side: `Inverter.unit` times smaller
than the solution. Exact probabilities and counts go through the same formulas.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Generic, TypeVar

import numpy as np
import scipy.special

from hybridqml._inputs import Array, normalise
from hybridqml.backend import warn_if_untrusted
from hybridqml.circuits import experiments
from hybridqml.circuits.amplify import odd_below
from hybridqml.circuits.experiments import Experiment
from hybridqml.errors import InputError, LimitError, TooFewShotsError, argument
from hybridqml.linalg.inverter import Inverter, Outcome
from hybridqml.linalg.results import Resources

MIN_ACCEPTED = 20
DISTANCE_METHODS = ("swap", "tomography")
NO_STATE = "This b gives x = 0, which is no quantum state. Pass a non-zero b."
OVERFLOW = "The result overflows float64, because b is so much larger than A. Rescale b."

_LEAK = 0.5  # noise also moves a difference that is zero, by this share of its two outcomes
_ROUNDS = 4
_MIN_ROUND_SHOTS = 100
_SAFE_ERRORS = 6  # an estimate this many standard errors off would wrap the next round
_REFERENCE_SHARE = 1 / 8  # a weak reference adds less shot noise to a small overlap
# Amplification stops at the depth that gives this relative precision.
_WANTED_PRECISION = 1e-4

Value = TypeVar("Value", float, Array)


@dataclass(frozen=True)
class Estimate(Generic[Value]):
    """A measured value, its standard error and its cost. Under noise the error includes `bias`."""

    value: Value
    error: Value
    resources: Resources
    bias: Value | None = None


@dataclass(frozen=True)
class Column:
    """x for one right-hand side. The fields are as in `Solution`."""

    x: Estimate[Array]
    success_probability: float
    error_bound: float
    classical_factor: bool = False


def read_vector(
    inverter: Inverter, max_passes: int, rhs: Array, is_complex: bool = False
) -> tuple[Estimate[Array], float]:
    """Return x, from its overlap with each basis state, and the success probability."""
    state, norm = normalise(inverter.rows.load(rhs))
    port = inverter.columns
    size = port.entries.stop - port.entries.start
    if norm == 0:
        zero = port.unload(np.zeros(size, complex if is_complex else float), np.zeros(size))
        return Estimate(*zero, Resources()), 0.0
    reference = port.place(np.full(size, size**-0.5))
    design = partial(experiments.interference, state=state, reference=reference)
    read, plain = read_amplitudes(inverter, state, design, max_passes, is_complex, 2 * size)
    scale = inverter.unit * norm * math.sqrt(size)
    if not math.isfinite(scale):
        raise LimitError(OVERFLOW)
    x, error = port.unload(read.value[port.entries], read.error[port.entries])
    bias = None if read.bias is None else scale * port.unload(*[read.bias[port.entries]] * 2)[1]
    return Estimate(x * scale, error * scale, read.resources, bias), float(plain.unamplified.sum())


def read_solution(
    inverter: Inverter, state: Array, max_passes: int, needed: int, basis: Array | None = None
) -> Outcome:
    """Run the plain block, amplified if allowed, and insist on `needed` accepted shots."""
    design = partial(experiments.solution, state=state, basis=basis)
    outcome = inverter.run_amplified(design, max_passes)
    require_accepted(inverter, outcome, max(needed, MIN_ACCEPTED))
    warn_if_untrusted(outcome.doubt)
    return outcome


def require_accepted(inverter: Inverter, outcome: Outcome, needed: int) -> None:
    """Refuse an outcome with too few accepted shots, and say how many shots would do."""
    if outcome.doubt:  # mitigation lowers the effective shots, which the error bars show
        outcome = replace(outcome, shots=max(outcome.shots or 0, _shots_each(outcome)))
    if outcome.count >= needed or outcome.shots is None:
        return
    worst_case = inverter.least_gain**2
    fewest = scipy.special.gammaincinv(outcome.count, 0.025) if outcome.count else 0  # Poisson
    share = max(fewest / outcome.shots, worst_case)
    shots = float(f"{2.2 * needed / share * (inverter.sampler.shots or 0) / outcome.shots:.1e}")
    amplify = ", amplitude amplification (" + argument("amplify", True) + ")"
    exact = ", or exact probabilities (" + argument("shots", None) + ")"
    target = inverter.sampler.target
    raise TooFewShotsError(
        f"Only {outcome.count:,} of {outcome.shots:,} shots were accepted, and {needed:,} are "
        f"needed. Use about {shots:,.0f} shots to be safe"
        + ("" if outcome.resources.passes > 1 else amplify)
        + ("" if target.is_noisy or target.is_routed else exact)  # those need shots
        + "."
    )


def _shots_each(outcome: Outcome) -> int:
    return outcome.resources.shots // outcome.resources.circuits


def read_amplitudes(
    inverter: Inverter,
    state: Array,
    design: Callable[..., Experiment],
    max_passes: int,
    is_complex: bool,
    needed: int = 0,
) -> tuple[Estimate[Array], Outcome]:
    """Return reference_j · y_j from interference, and the plain run that it follows."""
    designs = [partial(design, imaginary=False)]
    if is_complex:
        designs.append(partial(design, imaginary=True))
    if max_passes == 1:
        alone = partial(experiments.solution, state=state)
        shift, (plain, *outcomes) = 1.0, inverter.run_together([alone, *designs])
        require_accepted(inverter, plain, max(needed, MIN_ACCEPTED))
    else:
        plain = read_solution(inverter, state, max_passes, needed)
        passes = plain.resources.passes
        # A reference as weak as y itself lets both branches be amplified together.
        shift = 1.0 if passes == 1 else math.sin(plain.angle)
        outcomes = [inverter.run(partial(each, shift=shift), passes) for each in designs]
    parts = [_difference(outcome) for outcome in outcomes]
    value = parts[0].value + 1j * parts[1].value if is_complex else parts[0].value
    error = np.linalg.norm([part.error for part in parts], axis=0)
    biases = [part.bias for part in parts if part.bias is not None]
    bias = np.linalg.norm(biases, axis=0) / shift if biases else None
    resources = sum((part.resources for part in parts), plain.resources)
    return _checked(Estimate(value / shift, error / shift, resources, bias)), plain


def read_mean(
    inverter: Inverter, design: Callable[..., Experiment], max_passes: int, is_complex: bool
) -> complex:
    """Return the value of a Hadamard test on y."""

    def read(imaginary: bool) -> float:
        outcome = inverter.run_amplified(partial(design, imaginary=imaginary), max_passes)
        require_accepted(inverter, outcome, MIN_ACCEPTED)
        return float(_checked(_difference(outcome)).value[0])

    return complex(read(False), read(True)) if is_complex else read(False)


def _difference(outcome: Outcome) -> Estimate[Array]:
    """Return P(control = 0) − P(control = 1) as one pass would have it, by the delta method."""
    plus, minus = outcome.frequencies.reshape(2, -1)
    difference, share, passes = plus - minus, outcome.accepted, outcome.resources.passes
    if outcome.shots is None:
        return Estimate(difference, np.zeros_like(difference), outcome.resources)
    gain, slope = 1.0, 0.0  # what undoes the amplification, and its derivative by `share`
    if passes > 1 and 0 < share < 1:
        gain = math.sin(outcome.angle) ** 2 / share
        steepness = math.sin(2 * outcome.angle) / (2 * passes * math.sqrt(share * (1 - share)))
        slope = (steepness - gain) / share
    seen = np.maximum(plus + minus, 1 / outcome.shots)
    moment = gain**2 * seen + (2 * gain * slope + slope**2 * share) * difference**2
    variance = moment - ((gain + slope * share) * difference) ** 2
    error = np.sqrt(variance.clip(0) / outcome.shots)
    if not outcome.doubt:
        return Estimate(gain * difference, error, outcome.resources)
    bias = outcome.doubt * gain * np.hypot(difference, _LEAK * seen)
    return Estimate(gain * difference, np.hypot(error, bias), outcome.resources, bias)


def _checked(estimate: Estimate[Array]) -> Estimate[Array]:
    if estimate.bias is not None:
        size, bias, error = (
            normalise(a)[1] for a in (estimate.value, estimate.bias, estimate.error)
        )
        warn_if_untrusted(max(bias, error / 2) / (size or 1e-300))
    return estimate


def read_real_overlap(
    inverter: Inverter, state: Array, reference: Array, max_passes: int
) -> Estimate[float]:
    """Return the signed ⟨reference|y⟩, spending the backend's shots on ever deeper circuits.

    Each round shifts the last estimate to the steepest part of sin²(passes · θ) and amplifies as
    far as its error allows, so the error falls as 1/passes.
    """
    budget = inverter.sampler.shots or 0
    per_round = budget // _ROUNDS
    amplified = max_passes >= 3 and per_round >= _MIN_ROUND_SHOTS
    design = partial(experiments.overlap, state=state, reference=reference, share=_REFERENCE_SHARE)
    outcome = inverter.run(design, shots=per_round if amplified else None)
    warn_if_untrusted(outcome.doubt)
    first = _difference(outcome)
    contrast = 2 * math.sqrt(_REFERENCE_SHARE * (1 - _REFERENCE_SHARE))
    value, error = float(first.value[0]) / contrast, float(first.error[0]) / contrast
    resources = first.resources
    while amplified and (left := budget - resources.shots) > 0:
        safe = math.pi / (2 * _SAFE_ERRORS * error)
        precise = 1 / (_WANTED_PRECISION * max(abs(value) - 2 * error, 1e-12) * math.sqrt(left))
        passes = odd_below(min(safe, precise + 2, max_passes))
        is_last = safe >= min(precise, max_passes) or resources.circuits == _ROUNDS - 1
        shots = left if is_last else per_round
        shift = min(2 * math.sin(math.pi / (4 * passes)) - value, 1.0)
        design = partial(experiments.shifted_overlap, state=state, reference=reference, shift=shift)
        outcome = inverter.run(design, passes, shots)
        value = 2 * math.sin(outcome.angle) - shift
        error = math.cos(outcome.angle) / passes * math.hypot(shots**-0.5, outcome.doubt)
        warn_if_untrusted(outcome.doubt)
        resources += outcome.resources
    return Estimate(value, error, resources)


def fidelity_of(same: float, different: float) -> float:
    """Return |⟨a|b⟩|² from the two frequencies of a SWAP test. Shots can put it below zero."""
    return min(max(float((same - different) / (same + different)), 0.0), 1.0)


def distance_at(fidelity: float) -> float:
    """Return √(2 − 2|⟨a|b⟩|) from |⟨a|b⟩|²."""
    return math.sqrt(2 - 2 * math.sqrt(fidelity))


def distance_of(outcome: Outcome) -> Estimate[float]:
    """Return √(2 − 2|⟨y|point⟩|) from a SWAP test with at least one accepted shot."""
    fidelity, spread = fidelity_of(*outcome.frequencies), 0.0
    if outcome.shots:
        # Add half a count to each outcome, so that the error is not zero when all shots agree.
        different = (float(outcome.frequencies[1]) * outcome.shots + 0.5) / (outcome.count + 1)
        spread = 2 * math.sqrt(different * (1 - different) / outcome.count)
        spread = math.hypot(spread, outcome.doubt * max(fidelity, _LEAK))
        warn_if_untrusted(outcome.doubt)
    return _distance_within(fidelity, spread, outcome.resources)


def distance_by_tomography(
    read: Callable[[Array], Estimate[Array]],
    times: Callable[[Array], Array],
    rhs: Array,
    point: Array,
) -> Estimate[float]:
    """Return the same distance from all of x, which `read` measures one column at a time.

    One reading resolves no more than the SWAP test. A second one, of the residual, squares its
    relative error.
    """
    values, errors, resources = [], [], Resources()
    for column in rhs.reshape(len(rhs), -1).T:
        first = read(column)
        rest = read(column - times(first.value))
        values.append(first.value + rest.value)
        errors.append(rest.error)
        resources += first.resources + rest.resources
    x = Estimate(np.stack(values, axis=1).ravel(), np.stack(errors, axis=1).ravel(), resources)
    if not x.value.any():
        raise InputError(NO_STATE)
    (unit, norm), point = normalise(x.value), normalise(point.ravel())[0]
    apart, variances = np.abs(unit - np.vdot(point, unit) * point) ** 2, (x.error / norm) ** 2
    # Shot noise only ever adds to a squared distance, so its expected part is taken off.
    squared_sine = apart.sum() - variances @ (1 - np.abs(point) ** 2)
    spread = math.sqrt(4 * apart @ variances + 2 * variances @ variances)
    return _distance_within(float(np.clip(1 - squared_sine, 0, 1)), spread, x.resources)


def _distance_within(fidelity: float, spread: float, resources: Resources) -> Estimate[float]:
    low, high = max(fidelity - spread, 0.0), min(fidelity + spread, 1.0)
    error = (distance_at(low) - distance_at(high)) * spread / (high - low) if high > low else 0.0
    return Estimate(distance_at(fidelity), error, resources)
