"""From a user's tape to gates that can be bound, with NumPy's data and one trainable vector."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import preprocess
from pennylane.measurements import SampleMeasurement, StateMeasurement

from hybridqml.backend.circuit import off_the_record
from hybridqml.backend.program.decompose import elementary, with_wide_barriers
from hybridqml.backend.program.frameworks import (
    differentiable_once,
    is_differentiated,
    is_numpy,
    to_numpy,
)
from hybridqml.backend.program.gates import with_data
from hybridqml.backend.program.observables import (
    Combine,
    as_fixed_words,
    has_batch,
    is_read_otherwise_if_trained,
)
from hybridqml.backend.program.refusal import (
    NAME,
    NotSupportedError,
    not_supported,
)
from hybridqml.backend.program.shifts import Slot
from hybridqml.backend.qiskit.translate import TABLE_GATES


@dataclass(eq=False)
class Memo:
    """Takes what the device made of a tape to that tape's backward passes. Copies share it."""

    slots: Sequence[Slot]
    gradient: Any = None

    def __deepcopy__(self, _: Any) -> Memo:
        return self


class Trained(qml.operation.Operator):
    """Carries all trained values past torch or autograd, in one vector. It does nothing.

    PennyLane's torch interface cannot take gradients of different shapes from a device.
    """

    num_params = 1
    ndim_params = (1,)

    def __init__(self, values: Any, wires: Any = (), memo: Memo | None = None) -> None:
        super().__init__(values, wires=wires)
        self.hyperparameters["memo"] = memo

    def queue(self, context: Any = None) -> Trained:
        """Stay off every tape. PennyLane copies this while another thread may be recording."""
        return self


def memo_of(tape: Any) -> Memo | None:
    """Return a prepared tape's memo, if it has trained values."""
    last = tape.operations[-1] if tape.operations else None
    return last.hyperparameters["memo"] if isinstance(last, Trained) else None


def without_trained(tape: Any) -> Any:
    """Return a prepared tape with its gates alone."""
    return tape if memo_of(tape) is None else _with_gates(tape, tape.operations[:-1])


def _with_gates(tape: Any, gates: Sequence[Any]) -> Any:
    """Unless it is given the measurements, `copy` copies every term of their observables."""
    return tape.copy(operations=gates, measurements=tape.measurements)


class Pipeline(qml.CompilePipeline):
    """The device's transforms. They end in `prepare`, after which no gate may move or change."""


@qml.transforms.core.Transform.generic_register
def _transformed(pipeline: Pipeline, transform: Any, *args: Any, **kwargs: Any) -> Pipeline:
    """Put a transform on the device before `prepare`. It sees gates, as on default.qubit."""
    *earlier, last = pipeline
    gates = preprocess.decompose(qml.CompilePipeline(earlier), _is_gate, name=NAME)
    return Pipeline([*transform(gates, *args, **kwargs), last])


def _is_gate(op: Any) -> bool:
    return bool(op.has_matrix or not op.has_decomposition)


@qml.transform
def prepare(
    tape: Any, wires: Any, require: Callable[[Any], None], is_differentiating: bool, is_noisy: bool
) -> tuple[Sequence[Any], Callable[[Sequence[Any]], Any]]:
    """Return tapes that the device can run. `require` refuses one that is too wide."""
    is_trained = is_differentiated if is_differentiating else lambda _: False
    with off_the_record():
        tape = _with_wires(tape, wires)
        if any(isinstance(op, qml.ops.MidMeasure) for op in tape.operations):
            tape = _deferred(tape, is_noisy)
        if tape.batch_size == 0:
            raise not_supported("An empty batch", "Pass at least one row.")
        require(tape)
        measurements, combine = _measurable(tape, is_trained, is_noisy)
        tape = tape.copy(operations=with_wide_barriers(tape.operations), measurements=measurements)
        tapes, join = _decomposed(tape, is_trained)
        tapes = [_detached(each, is_trained) for each in tapes]
    guard = differentiable_once if is_differentiating else lambda found: found
    return tapes, lambda found: combine(join(guard(found)))


def _decomposed(tape: Any, is_trained: Callable[[Any], bool]) -> tuple[Sequence[Any], Combine]:
    """Return the tape in elementary gates, or one for each row if some gate takes no batch."""
    try:
        gates = list(elementary(tape.operations, set(), is_trained))
    except (ValueError, RuntimeError) as error:  # a row raises it again if it has another cause
        if tape.batch_size is None or isinstance(error, NotSupportedError):
            raise
        rows, join = qml.transforms.broadcast_expand(tape)
        return [r.copy(operations=elementary(r.operations, set(), is_trained)) for r in rows], join
    if tape.batch_size is not None and all(gate.batch_size is None for gate in gates):
        gates.append(qml.GlobalPhase(np.zeros(tape.batch_size)))  # the batch's gates vanished
    tapes, join = [_with_gates(tape, gates)], _only
    if any(gate.name in TABLE_GATES and gate.batch_size for gate in gates):
        tapes, join = qml.transforms.broadcast_expand(tapes[0])
    return tapes, join


def _with_wires(tape: Any, wires: Any) -> Any:
    """Check the wires, and name them in measurements that have none, in default.qubit's order."""
    if wires is None:
        is_standard = set(tape.wires) == set(range(tape.num_wires))
        wires = qml.wires.Wires(range(tape.num_wires or 1)) if is_standard else tape.wires
    return preprocess.validate_device_wires(tape, wires, NAME)[0][0]


def _deferred(tape: Any, is_noisy: bool) -> Any:
    if is_noisy:  # deferring drops its read-out and reset errors, and adds noisy gates
        raise not_supported(
            "A mid-circuit measurement under noise",
            "Apply qml.defer_measurements, which runs controlled gates in its place.",
        )
    if any(getattr(op, "postselect", None) is not None for op in tape.operations):
        raise not_supported("Postselection", "Measure that wire at the end, and select afterwards.")
    if any(not isinstance(each, SampleMeasurement) for each in tape.measurements):
        raise not_supported("A state after a mid-circuit measurement", "Use qml.probs.")
    return qml.defer_measurements(tape, reduce_postselected=False)[0][0]


def _measurable(
    tape: Any, is_trained: Callable[[Any], bool], is_noisy: bool
) -> tuple[list[Any], Combine]:
    """Return measurements with fixed observables, and what makes the tape's result from theirs."""
    groups: list[tuple[list[Any], Combine]] = []
    for each in tape.measurements:
        _check_kind(each, bool(tape.shots))
        data = () if each.obs is None else each.obs.data
        if any(map(is_trained, data)) or (data and has_batch(each.obs)):
            groups.append(as_fixed_words(each))
            continue
        if not all(map(is_numpy, data)):
            each = _with_numpy_data(each)
        # Noise tells circuits apart, so under noise the same ones run with a gradient and without.
        if is_noisy and data and is_read_otherwise_if_trained(each):
            groups.append(as_fixed_words(each))
        else:
            groups.append(([each], _only))
    measurements = [each for group, _ in groups for each in group]

    def combine(result: Any) -> Any:
        values = iter([result] if len(measurements) == 1 else result)
        found = tuple(join([next(values) for _ in group]) for group, join in groups)
        return found[0] if len(found) == 1 else found

    if tape.shots.has_partitioned_shots:
        return measurements, lambda results: tuple(map(combine, results))
    return measurements, combine


def _with_numpy_data(measurement: Any) -> Any:
    observable, copied = measurement.obs, measurement.__copy__()
    copied.obs = with_data(observable, list(map(to_numpy, observable.data)))
    if groups := getattr(observable, "grouping_indices", None):
        copied.obs.grouping_indices = groups
    return copied


def _check_kind(measurement: Any, has_shots: bool) -> None:
    if isinstance(measurement, SampleMeasurement if has_shots else StateMeasurement):
        return
    if not isinstance(measurement, SampleMeasurement | StateMeasurement):
        raise not_supported(type(measurement).__name__, "Use qml.sample or qml.expval.")
    mode, advice = (
        ("with finite shots", "None") if has_shots else ("for analytic simulation", "1000")
    )
    raise NotSupportedError(
        f"{measurement} is not accepted {mode} on {NAME}. Use qml.set_shots(qnode, {advice})."
    )


def _detached(tape: Any, is_trained: Callable[[Any], bool]) -> Any:
    """Return the tape with NumPy's data, and its trained values in one last operator."""
    gates, slots, values = [], [], []
    for index, gate in enumerate(tape.operations):
        for place, value in enumerate(gate.data):
            if is_trained(value):
                slots.append(Slot(index, place, qml.math.ndim(value) > gate.ndim_params[place]))
                is_complex = "complex" in qml.math.get_dtype_name(value)
                if is_complex and not isinstance(gate, qml.StatePrep):
                    value, is_complex = qml.math.real(value), False
                values += [qml.math.real(value), qml.math.imag(value)] if is_complex else [value]
        is_plain = all(map(is_numpy, gate.data))
        gates.append(gate if is_plain else with_data(gate, list(map(to_numpy, gate.data))))
    if values:
        vector = qml.math.concatenate([value.reshape(-1) for value in values])
        # PennyLane hands it to NumPy, which has no bfloat16.
        vector = vector.double() if hasattr(vector, "double") else vector
        gates.append(Trained(vector, memo=Memo(slots)))
    return _with_gates(tape, gates)


def _only(results: Sequence[Any]) -> Any:
    return results[0]
