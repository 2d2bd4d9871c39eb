"""The quantum natural gradient, as a torch optimizer."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, astuple, dataclass, field, replace
from typing import Any

import numpy as np
import pennylane as qml
import torch
from pennylane.exceptions import WireError
from torch import Tensor
from torch.optim import Optimizer

from hybridqml._inputs import Array, one_of, real_number, whole_number
from hybridqml._random import despite_interrupts
from hybridqml.backend import Backend, Sampler
from hybridqml.backend.device.costs import can_plan, runs_per_circuit
from hybridqml.backend.device.plan import plan
from hybridqml.backend.options import Spent
from hybridqml.errors import InputError, LimitError, warn_accuracy
from hybridqml.optim.geometry import metric
from hybridqml.optim.geometry.circuit import Arguments, TrainedCircuit
from hybridqml.optim.geometry.linearized import Linearized
from hybridqml.optim.history import BaseHistory
from hybridqml.optim.natural import solvers
from hybridqml.optim.natural.rule import Curvature, settled_mean
from hybridqml.optim.overlap.trial import flat, unflat

# The overlap tests get this share of the shots that a gradient takes.
TESTS_SHARE = 0.1
USUAL_TESTS = 24  # a step; fewer tests with more shots each do as well, and take less time

MOST_TESTS = 600
_ANGLES_PER_STEP = 128  # a larger circuit is tested less often, or tests would take the most time
# The most points of the path that are kept. A longer run keeps the means of several steps.
_POINTS_KEPT = 200
_FORMAT_VERSION = 1
_KEY = "natural_gradient"
_SHARED = ("total_steps", "diag_shift", "max_length", "tests", "solver")  # by all groups


@dataclass(frozen=True)
class NaturalStep:
    """One step.

    Attributes:
        step: How many steps had been taken, with this one.
        value: The step's length in the damped metric, where 1 turns the state by about a radian.
        standard_error: Its error from the solver's shots; zero for exact probabilities.
        rate: The factor on the natural gradient, in the group with the largest one.
        shots: The shots of the overlap tests and the solver.
        circuits: The circuits that they were spread over.
        fallback: Whether a classical solve stood in for HHL, or noise hid the tests.
    """

    step: int
    value: float
    standard_error: float
    rate: float
    shots: int
    circuits: int
    fallback: bool


class NaturalHistory(BaseHistory[NaturalStep]):
    """A list of `NaturalStep`s, oldest first, with `to_frame()` and `plot()`."""

    _entry, _value_label = NaturalStep, "length of the step"


def _empty() -> Array:
    return np.empty(0)


@dataclass(frozen=True)
class _Memory:
    """What one step leaves to the next. `path` has a row of angles for each entry of `shots`."""

    metric: Array = field(default_factory=_empty)
    units: Array = field(default_factory=_empty)
    is_reached: Array = field(default_factory=_empty)
    gradient: Array = field(default_factory=_empty)
    move: Array = field(default_factory=_empty)
    path: Array = field(default_factory=_empty)
    shots: Array = field(default_factory=_empty)
    curvature: Curvature = field(default_factory=Curvature)


class QuantumNaturalGradient(Optimizer):
    """The natural gradient of Stokes et al. (2020), with a measured metric and no rate to tune.

    Overlap tests follow the Fubini–Study metric G. With D the diagonal that the gates alone
    suggest, HHL solves

        (G + diag_shift · D) d = gradient

    and the step is 2d/κ plus momentum, where κ is the curvature that recent steps met. The rate
    falls to zero over the second half of the run. With shots, the last step moves the weights to
    the mean of their settled values. A gradient that is not finite is skipped, with a warning.

    Args:
        params: Tensors, or groups with their own `lr` and `momentum`. Those that reach no gate,
            such as a bias, get plain steps. So do trained amplitudes, which the metric takes as
            fixed. A weight without a gradient, or with a rate of 0, stays where it is.
        circuit: A QNode or a `TorchLayer`, on any device.
        total_steps: The length of the run. Without it, the rate falls as one over the root of the
            step, and nothing is averaged.
        lr: Step by `lr · d` and nothing else, which is the plain natural gradient. That is a step
            of `2 * lr` in imaginary time. Without it, each group's `lr` is a factor on the rule's
            rate, and starts at 1.
        diag_shift: The damping: by default 0.3, or 0.01 with `lr`.
        momentum: By default 0.5, or none with `lr`.
        max_length: The longest step without `lr`, in radians of the state.
        tests: The overlap tests of a step: by default up to 24, or with `lr` enough to measure all
            of G, up to 600. With 0, G is taken to be D. Without `lr`, a circuit of over 128 angles
            is tested less often: every fourth step at 500 angles.
        backend: Where the tests run. By default they are one batch on the circuit's own device,
            with a tenth of a gradient's shots.
        solver: `"hhl"`, `"classical"`, or a function of the matrix and the vector. Past 128
            angles a classical solve stands in for HHL, and `history` marks that as a fallback.
        solver_backend: Where HHL runs. The default gives exact probabilities on `qiskit.aer`.
        seed: Seeds the tests' directions.

    Attributes:
        history: The `NaturalStep`s so far, with `to_frame()` and `plot()`.

    Examples:
        >>> import pennylane as qml, torch, hybridqml as hq
        >>> @qml.qnode(hq.Device(seed=0), shots=1000)
        ... def energy(angles):
        ...     qml.RX(angles[0], 0)
        ...     qml.RY(angles[1], 0)
        ...     return qml.expval(qml.Z(0))
        >>> angles = torch.tensor([0.3, 0.2], requires_grad=True)
        >>> optimizer = hq.QuantumNaturalGradient([angles], energy, total_steps=20)
        >>> for _ in range(20):
        ...     optimizer.zero_grad()
        ...     energy(angles).backward()
        ...     optimizer.step()
        >>> round(energy(angles).item(), 2)
        -1.0
    """

    def __init__(
        self,
        params: Iterable[Tensor] | Iterable[dict[str, Any]],
        circuit: qml.QNode | qml.qnn.TorchLayer,
        *,
        total_steps: int | None = None,
        lr: float | None = None,
        diag_shift: float | None = None,
        momentum: float | None = None,
        max_length: float = 1.0,
        tests: int | None = None,
        backend: Backend | None = None,
        solver: solvers.Solver = "hhl",
        solver_backend: Backend | None = None,
        seed: int = 0,
    ) -> None:
        self._is_plain = lr is not None
        self._total_steps = (
            None if total_steps is None else whole_number(total_steps, "total_steps")
        )
        usual_shift, usual_momentum = (0.01, 0.0) if self._is_plain else (0.3, 0.5)
        shift = usual_shift if diag_shift is None else diag_shift
        self._shift = real_number(shift, "diag_shift", 1e-9)
        self._max_length = real_number(max_length, "max_length", 1e-9)
        self._tests = None if tests is None else whole_number(tests, "tests", minimum=0)
        self._solver = (
            solver if callable(solver) else one_of(solver, "solver", ("hhl", "classical"))
        )
        self._seed, self._circuit = whole_number(seed, "seed", minimum=0), TrainedCircuit(circuit)
        self._samplers = [Sampler(solver_backend), *([] if backend is None else [Sampler(backend)])]
        self._memory, self.history = _Memory(), NaturalHistory()
        self._linearized: Linearized | None = None
        self._gradient_circuits: dict[tuple[int, int], int] = {}
        momentum = usual_momentum if momentum is None else momentum
        super().__init__(params, {"lr": 1.0 if lr is None else lr, "momentum": momentum})
        self._circuit.watch()

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add weights, which may have their own `lr` and `momentum`."""
        if shared := [name for name in _SHARED if name in param_group]:
            raise InputError(f"{shared[0]} holds for all groups. Pass it to the optimizer itself.")
        settings = self.defaults | param_group
        real_number(settings["lr"], "lr")
        real_number(settings["momentum"], "momentum", 0, 1)
        super().add_param_group(param_group)

    def step(
        self,
        closure: Callable[[], Any] | None = None,
        *,
        args: Sequence[Any] = (),
        kwargs: dict[str, Any] | None = None,
        shots: int | None = None,
    ) -> Any:
        """Take a step from the weights' gradients. If this raises, nothing has changed.

        Args:
            closure: As for torch's optimizers.
            args: The QNode's arguments, or a layer's inputs. Without any, the last ones are used.
                A QNode of one argument gets the optimizer's only tensor.
            kwargs: Its keyword arguments.
            shots: The shots of the gradient's circuits, if they were not the QNode's own.
        """
        with torch.enable_grad():
            loss = None if closure is None else closure()
        groups = [(w, g) for g in self.param_groups for w in g["params"] if w.requires_grad]
        weights = [weight for weight, _ in groups]
        gradient = flat([torch.zeros_like(w) if w.grad is None else w.grad for w in weights])
        if not self._is_plain and len(self.history) == self._total_steps:
            warn_accuracy("The rate is zero after total_steps. Raise that for a longer run.")
        if not np.isfinite(gradient).all():
            warn_accuracy("The gradient is not finite, so this step was skipped. Check the loss.")
        elif any(weight.grad is not None for weight in weights):
            given = (args,) if isinstance(args, Tensor) else tuple(args), kwargs or {}
            settings = [(0 if w.grad is None else g["lr"], g["momentum"]) for w, g in groups]
            sizes = [weight.numel() for weight in weights]
            factors, momenta = np.repeat(np.array(settings, float), sizes, axis=0).T
            self._step(weights, gradient, factors, momenta, given, shots or self._circuit.shots)
        return loss

    def state_dict(self) -> dict[str, Any]:
        """Return all that a run needs to go on exactly, as plain values."""
        arrays = {k: v.tolist() for k, v in vars(self._memory).items() if isinstance(v, np.ndarray)}
        own = {
            "format_version": _FORMAT_VERSION,
            "arrays": arrays,
            "curvature": list(astuple(self._memory.curvature)),
            "history": list(map(asdict, self.history)),
            "streams": [[list(each.key), each.position] for each in self._samplers],
        }
        return super().state_dict() | {_KEY: own}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on from a saved state."""
        own = state_dict.get(_KEY, {})
        if own.get("format_version") != _FORMAT_VERSION:
            raise InputError(
                f"This is no state of QuantumNaturalGradient at format version {_FORMAT_VERSION}. "
                "Load one that it saved, or upgrade hybridqml."
            )
        arrays = {name: np.array(value, dtype=float) for name, value in own["arrays"].items()}
        memory = _Memory(**arrays, curvature=Curvature(*own["curvature"]))
        history = NaturalHistory(NaturalStep(**entry) for entry in own["history"])
        super().load_state_dict({key: state_dict[key] for key in state_dict.keys() - {_KEY}})
        self._memory, self.history = memory, history
        for sampler, (key, position) in zip(self._samplers, own["streams"], strict=False):
            sampler.key, sampler.position = list(key), position

    def __getstate__(self) -> dict[str, Any]:
        # torch keeps only its own three fields, and a scheduler's wrapper of `step` cannot be kept.
        return {name: value for name, value in vars(self).items() if name != "step"}

    def _step(
        self,
        weights: list[Tensor],
        gradient: Array,
        factors: Array,
        momenta: Array,
        given: Arguments,
        shots: int | None,
    ) -> None:
        memory, is_free = self._memory, factors != 0
        gradient = gradient * is_free  # a held weight's slope could lead the others uphill
        if len(memory.gradient) not in (0, len(gradient)):  # a weight was added or frozen
            memory = _Memory()
        spent, is_hidden = Spent(), False
        spacing = 1 if self._is_plain else max(math.ceil(len(memory.metric) / _ANGLES_PER_STEP), 1)
        if len(self.history) % spacing == 0:
            memory, spent, is_hidden = self._with_tests(memory, weights, given, shots)
        known, units, reached = memory.metric, memory.units, memory.is_reached > 0
        damped, solutions = known + self._shift * np.eye(len(known)), list[solvers.Solved]()

        def solve(vector: Array) -> Array:
            scaled = vector / units
            solutions.append(
                solvers.solve(self._solver, damped, scaled[reached], self._samplers[0])
            )
            scaled /= 1 if self._is_plain else 1 + self._shift
            scaled[reached] = solutions[-1].x
            return scaled / units

        def length_of(move: Array) -> float:
            inside, outside = (move * units)[reached], (move * units)[~reached]
            return math.sqrt(inside @ damped @ inside + (1 + self._shift) * outside @ outside)

        direction, curvature, rate = solve(gradient), memory.curvature, 1.0
        last = memory.move if len(memory.move) else np.zeros_like(gradient)
        if not self._is_plain:
            if curvature.wants(length_of(last), shots is not None):
                change = gradient - memory.gradient
                curvature = curvature.after(float(change @ solve(change)), length_of(last))
            slope = length_of(direction)
            rate = curvature.rate(slope, len(self.history), self._total_steps) if slope else 0.0
        move = is_free * momenta * last - rate * factors * direction
        if not self._is_plain and length_of(move) > self._max_length:
            move *= self._max_length / length_of(move)
        memory = replace(memory, gradient=gradient, move=move, curvature=curvature)
        angles = flat(weights) + move
        if shots and self._total_steps and not self._is_plain:
            memory = self._with_point(memory, angles, shots, self._total_steps)
            if len(self.history) + 1 == self._total_steps:
                angles = np.where(is_free, settled_mean(memory.path, memory.shots, units), angles)
        circuits, all_shots = np.sum([spent, *(each.spent for each in solutions)], axis=0).tolist()
        is_fallback = is_hidden or any(each.is_fallback for each in solutions)
        length, largest = length_of(move), float(rate * factors.max())
        facts = length, length * solutions[0].error, largest, all_shots, circuits, is_fallback
        history = NaturalHistory([*self.history, NaturalStep(len(self.history) + 1, *facts)])

        def commit() -> None:
            with torch.no_grad():
                for weight, value in zip(weights, unflat(angles, weights), strict=True):
                    weight.copy_(value)
            self._memory, self.history = memory, history

        despite_interrupts(commit)
        self._circuit.arguments = given if any(given) else self._circuit.arguments

    def _with_tests(
        self, memory: _Memory, weights: list[Tensor], given: Arguments, shots: int | None
    ) -> tuple[_Memory, Spent, bool]:
        """Return the memory with a new metric, the tests' cost, and whether they failed."""
        arguments = self._circuit.call(given, weights, "optimizer.step(args=(angles, inputs))")
        with self._circuit.gates_with_graph(arguments) as gates:
            linearized = self._linearized = Linearized.of(gates, weights, self._linearized)
        units, reached = np.sqrt(linearized.diagonal()), linearized.is_reached
        # Units never shrink. Otherwise a weight whose effect saturates would take ever longer
        # steps.
        if len(memory.units):
            units = np.maximum(units, memory.units)
        known = memory.metric if len(memory.metric) == reached.sum() else np.eye(reached.sum())
        measured, spent = self._measure(known, linearized, units[reached], arguments, shots)
        known = known if measured is None else measured
        memory = replace(memory, metric=known, units=units, is_reached=reached.astype(float))
        return memory, spent, measured is None

    def _measure(
        self,
        known: Array,
        linearized: Linearized,
        units: Array,
        arguments: Arguments,
        shots: int | None,
    ) -> tuple[Array | None, Spent]:
        """Return the metric after a step's tests, or `None` if they failed, and their cost."""
        size, device, count = len(known), self._circuit.device, self._tests
        if count is None:
            count = (
                min(size * (size + 1), MOST_TESTS) if self._is_plain else min(4 * size, USUAL_TESTS)
            )
        if not count:
            return known, Spent()
        generator = np.random.default_rng([self._seed, len(self.history)])
        if len(self._samplers) > 1:
            sampler = self._samplers[1]
            run = lambda moves: linearized.on_backend(moves / units, sampler)  # noqa: E731
            return metric.updated(known, self._shift, count, not sampler.shots, run, generator)
        runs, each = runs_per_circuit(device), None
        if shots:
            share = TESTS_SHARE * shots * self._circuits_of_a_gradient(linearized, arguments)
            each = max(int(share / runs / (count + 1)), 1)
        run = lambda moves: linearized.on_device(moves / units, device, each)  # noqa: E731
        try:
            found, spent = metric.updated(known, self._shift, count, not shots, run, generator)
        except (LimitError, WireError):  # deferred measurements need more wires than it has
            return None, Spent()
        return found, Spent(runs * spent.circuits, runs * spent.shots)

    def _circuits_of_a_gradient(self, linearized: Linearized, arguments: Arguments) -> int:
        """Another device's groups are unknown, so there the tests get a share of one group's."""
        if (size := (linearized.batch_size, len(linearized.slots))) not in self._gradient_circuits:
            count, qnode = 2 * math.prod(size), self._circuit.qnode
            if can_plan(qnode):
                args, kwargs = self._circuit.of_qnode(arguments)
                with torch.enable_grad():
                    count = plan(qml.set_shots(qnode, 1))(*args, **kwargs).gradient.executions
            self._gradient_circuits[size] = count
        return self._gradient_circuits[size]

    def _with_point(self, memory: _Memory, angles: Array, shots: int, total_steps: int) -> _Memory:
        path = memory.path.reshape(-1, len(angles))
        if len(path) and len(self.history) % math.ceil(total_steps / _POINTS_KEPT):
            weights = [memory.shots[-1], shots]
            angles, shots = np.average([path[-1], angles], axis=0, weights=weights), sum(weights)
            path, memory = path[:-1], replace(memory, shots=memory.shots[:-1])
        return replace(memory, path=np.vstack([path, angles]), shots=np.append(memory.shots, shots))
