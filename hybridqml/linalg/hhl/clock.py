"""Clock planning: the window and rotations that turn phase estimation into 1/λ.

An eigenvalue at position λ, in clock bins, lands in bin k with probability K(λ − k), where K is
the window's power spectrum. If bin k rotates the ancilla to amplitude f[k], the accepted branch
gets the gain F(λ) = Σ f[k] K(λ − k). Planning fits f so that F(λ) = C/λ over the whole spectral
interval. It sees the condition number alone, never the eigenvalues.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.fft
from scipy.optimize import lsq_linear

from hybridqml._inputs import Array
from hybridqml.circuits.phase import kaiser_window

MIN_CLOCK_QUBITS = 2

_LOWEST_GAIN = 0.5  # F at the smallest eigenvalue; more leaves no room to fit within |f| ≤ 1
_WIDEST_SHAPE = 11.0
_FITTED_BINS = 24  # at each end of the interval; 1/λ is smooth enough in between
_POINTS_PER_BIN = 16
_BETWEEN_POINTS = 1.05  # F has at most one period per bin, so the grid misses under 2% of a peak
_CONDITION_STEPS = 8  # per doubling; nearby condition numbers share a plan
_SEARCHED_QUBITS = 10  # larger clocks reuse the best shape of a clock of this size
_ERROR_BELOW_A_BIN = 0.005  # no clock does better if the smallest eigenvalue lies under bin 1
_ROUNDING = 1e-15


@dataclass(frozen=True)
class ClockPlan:
    """A clock, and the error that it guarantees on its interval."""

    shape: float
    window: Array
    amplitudes: Array  # f
    top: float  # the position of the largest eigenvalue
    constant: float  # C, in bins
    error_bound: float  # on |F(λ) λ / C − 1|

    @property
    def qubits(self) -> int:
        """The size of the clock."""
        return len(self.window).bit_length() - 1


def estimate_qubits(condition: float, signed: bool, tol: float) -> int:
    """Return the smallest clock that meets `tol`, judged on a small copy of a large clock.

    The error depends on the bins below the smallest eigenvalue. Halving both the clock and the
    condition number keeps those, so a refusal never has to plan a large clock.
    """
    halvings = max(0, math.ceil(math.log2(condition)) - 7)
    qubits = MIN_CLOCK_QUBITS
    if tol < _ERROR_BELOW_A_BIN:
        sign_qubits = 1 if signed else 0
        qubits = max(qubits, math.ceil(math.log2(condition)) - halvings + sign_qubits)
    while plan_clock(qubits, condition / 2**halvings, signed).error_bound > tol and qubits < 13:
        qubits += 1
    return qubits + halvings if qubits > MIN_CLOCK_QUBITS else qubits


def plan_clock(qubits: int, condition: float, signed: bool) -> ClockPlan:
    """Return the most accurate plan for eigenvalues from 1/condition to 1, or ± that."""
    steps = math.ceil(_CONDITION_STEPS * math.log2(condition) - 1e-12)
    return _best_plan(qubits, max(steps, 0), signed)


@lru_cache(maxsize=128)
def _best_plan(qubits: int, steps: int, signed: bool) -> ClockPlan:
    condition = 2 ** (steps / _CONDITION_STEPS)
    if qubits > _SEARCHED_QUBITS:
        small = max(steps - _CONDITION_STEPS * (qubits - _SEARCHED_QUBITS), 0)
        return _fit(qubits, condition, signed, _best_plan(_SEARCHED_QUBITS, small, signed).shape)
    span = 2**qubits / (2 if signed else 1)
    # The window's main lobe must fit below the lowest eigenvalue; within that, wider leaks less.
    widest = min(2.2 * span / condition + 1, 0.65 * span, _WIDEST_SHAPE)
    shares = (1.0,) if span < condition / 2 else (0.6, 0.8, 1.0)
    plans = [_fit(qubits, condition, signed, share * widest) for share in shares]
    return min(plans, key=lambda plan: plan.error_bound)


def _fit(qubits: int, condition: float, signed: bool, shape: float) -> ClockPlan:
    bins = 2**qubits
    span = bins / (2 if signed else 1)
    # The clock wraps round, so the top must keep clear of the large f in the lowest bins.
    top = span - min(span / 4, 2 + shape / 2 + span / 64)
    low = top / condition
    constant = _LOWEST_GAIN * low
    kernel = _Kernel(kaiser_window(qubits, shape))

    position = scipy.fft.fftfreq(bins, 1 / bins) if signed else np.arange(bins, dtype=float)
    free = (np.abs(position) < _FITTED_BINS) | (np.abs(position) > span - _FITTED_BINS)
    amplitudes = np.zeros(bins)
    amplitudes[~free] = constant * kernel.sharpened_reciprocal(position[~free])

    # The grid can miss a narrow interval, and is too coarse where 1/λ is steep.
    ends = np.concatenate([np.geomspace(low, min(low + 2, top), 16), [max(top - 0.5, low), top]])
    at_ends = kernel.at(ends)
    grid = np.arange(math.ceil(low * _POINTS_PER_BIN), math.floor(top * _POINTS_PER_BIN) + 1)
    reach = (_FITTED_BINS + 8) * _POINTS_PER_BIN
    near = grid[(grid < reach) | (grid > span * _POINTS_PER_BIN - reach)][::4]

    def relative_gains(points: Array) -> Array:
        gains = np.concatenate([at_ends @ amplitudes, kernel.response(amplitudes)[points]])
        return gains * np.concatenate([ends, points / _POINTS_PER_BIN]) / constant

    rows = np.vstack([at_ends[:, free], kernel.on_grid(near, np.flatnonzero(free))])
    rows *= np.concatenate([ends, near / _POINTS_PER_BIN])[:, None] / constant
    amplitudes[free] = _fit_bins(rows, 1 - relative_gains(near), position[free], signed)

    error = float(np.abs(relative_gains(grid) - 1).max())
    bound = _BETWEEN_POINTS * error + _ROUNDING * (100 + max(condition, bins))
    return ClockPlan(shape, kernel.window, amplitudes, top, constant, bound)


def _fit_bins(rows: Array, target: Array, position: Array, signed: bool) -> Array:
    """Return the f within ±1 that brings rows · f nearest the target."""
    expand = np.eye(len(position))
    if signed:
        # An odd f gives an odd F, so fitting one side fits both.
        positive = position[position > 0]
        expand = 1.0 * (position[:, None] == positive) - (position[:, None] == -positive)
    ridge = 1e-9 * np.eye(expand.shape[1])
    system = np.vstack([rows @ expand, ridge]), np.pad(target, (0, len(ridge)))
    return (expand @ lsq_linear(*system, bounds=(-1, 1), method="bvls").x).clip(-1, 1)


class _Kernel:
    """K, on a grid of `_POINTS_PER_BIN` points per bin and at any other position."""

    def __init__(self, window: Array) -> None:
        self.window = window
        self._power = np.abs(scipy.fft.fft(window, len(window) * _POINTS_PER_BIN)) ** 2
        self._power /= len(window)
        self._spectrum = scipy.fft.rfft(self._power)

    def at(self, positions: Array) -> Array:
        """Return K(λ − k) for each position λ and every bin k."""
        ticks = np.arange(len(self.window)) / len(self.window)
        waves = (self.window * np.exp(2j * np.pi * position * ticks) for position in positions)
        return np.array([np.abs(scipy.fft.fft(wave, norm="ortho")) ** 2 for wave in waves])

    def on_grid(self, points: Array, bins: Array) -> Array:
        """Return K(λ − k) for the given grid points and bins."""
        return self._power[(points[:, None] - _POINTS_PER_BIN * bins) % len(self._power)]

    def response(self, amplitudes: Array) -> Array:
        """Return F at every grid point."""
        comb = np.zeros_like(self._power)
        comb[::_POINTS_PER_BIN] = amplitudes
        return np.asarray(scipy.fft.irfft(scipy.fft.rfft(comb) * self._spectrum))

    def sharpened_reciprocal(self, position: Array) -> Array:
        """Return the f that K smears into 1/λ, by a Taylor series that holds far from zero."""
        offset = np.arange(min(8 * _POINTS_PER_BIN, len(self._power) // 2)) / _POINTS_PER_BIN
        weight = 2 * self._power[: len(offset)] / _POINTS_PER_BIN
        second, fourth = weight @ offset**2, weight @ offset**4
        return 1 / position - second / position**3 + (6 * second**2 - fourth) / position**5
