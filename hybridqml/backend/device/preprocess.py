"""From a user's tape to gates that can be bound, with NumPy's data and one trainable vector."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import ExecutionConfig, preprocess
from pennylane.measurements import SampleMeasurement, SampleMP, StateMeasurement, StateMP
from pennylane.operation import Channel

from hybridqml.backend.circuit import off_the_record
from hybridqml.backend.device.settings import Settings
from hybridqml.backend.device.shadows import SHADOWS, split_shadows
from hybridqml.backend.program import dynamic
from hybridqml.backend.program.decompose import elementary, with_wide_barriers
from hybridqml.backend.program.frameworks import (
    differentiable_once,
    is_differentiated,
    is_numpy,
    to_numpy,
)
from hybridqml.backend.program.gates import with_data, with_gates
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
from hybridqml.backend.program.shifts import ParameterIndex
from hybridqml.backend.qiskit.translate import TABLE_GATES

PLANNING = "planning"  # an option: take all that requires a gradient as trained

_CHEAP_WIRES = 4  # a state vector is that much quicker than a density matrix of its size


@dataclass(eq=False)
class Memo:
    """Takes what the device made of a tape to that tape's backward passes. Copies share it."""

    slots: Sequence[ParameterIndex]
    originals: Sequence[tuple[Any, Any]]  # each trained gate, without its graph and with it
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
    return tape if memo_of(tape) is None else with_gates(tape, tape.operations[:-1])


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
    tape: Any, wires: Any, settings: Settings, config: ExecutionConfig
) -> tuple[Sequence[Any], Callable[[Sequence[Any]], Any]]:
    """Return tapes that the device can run."""
    is_differentiating = bool(config.use_device_gradient)
    is_trained = is_differentiated if is_differentiating else lambda _: False
    if config.device_options.get(PLANNING):
        is_trained = qml.math.requires_grad
    if not tape.shots and settings.default_shots:
        tape = tape.copy(measurements=tape.measurements, shots=settings.default_shots)
    with off_the_record():
        if any(isinstance(each, SHADOWS) for each in tape.measurements):
            parts, join_parts = split_shadows(_reattached(tape))
            tapes, join = prepare(parts, wires, settings, config)
            return tapes, lambda found: join_parts(join(found))
        tape = _with_wires(_reattached(tape), wires)
        if dynamic.measures(tape.operations):
            tape = _with_results(tape, settings, config.mcm_config.postselect_mode == "fill-shots")
        if tape.batch_size == 0:
            raise not_supported("An empty batch", "Pass at least one row.")
        settings.require_room(tape)
        measurements, combine = _measurable(tape, is_trained, settings.is_noisy)
        tape = tape.copy(operations=with_wide_barriers(tape.operations), measurements=measurements)
        tapes, join = _decomposed(tape, is_trained)
        tapes = [_detached(each, is_trained) for each in tapes]
    guard = differentiable_once if is_differentiating else lambda found: found
    return tapes, lambda found: combine(join(guard(found)))


def _reattached(tape: Any) -> Any:
    """Undo `_detached`, as for a tape that `add_noise(level="device")` has prepared already."""
    for memo in [op.hyperparameters["memo"] for op in tape.operations if isinstance(op, Trained)]:
        originals = {id(gate): original for gate, original in memo.originals}
        if not originals.keys() <= set(map(id, tape.operations)):
            raise not_supported(
                "Changing trained gates after the device's own transforms", "Transform the QNode."
            )
        gates = [originals.get(id(op), op) for op in tape.operations if not isinstance(op, Trained)]
        tape = with_gates(tape, gates)
    return tape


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
    tapes, join = [with_gates(tape, gates)], _only
    if any(gate.name in TABLE_GATES and gate.batch_size for gate in gates):
        tapes, join = qml.transforms.broadcast_expand(tapes[0])
    return tapes, join


def _with_wires(tape: Any, wires: Any) -> Any:
    """Check the wires, and name them in measurements that have none, in default.qubit's order."""
    if wires is None:
        is_standard = set(tape.wires) == set(range(tape.num_wires))
        wires = qml.wires.Wires(range(tape.num_wires or 1)) if is_standard else tape.wires
    return preprocess.validate_device_wires(tape, wires, NAME)[0][0]


def _with_results(tape: Any, settings: Settings, fills_shots: bool) -> Any:
    """Defer the mid-circuit measurements if that is exact and cheap, and otherwise record them."""
    reads_state = not all(isinstance(each, SampleMeasurement) for each in tape.measurements)
    if any(type(each) is StateMP for each in tape.measurements):
        raise not_supported("A state after a mid-circuit measurement", "Use qml.density_matrix.")
    if any(getattr(op, "postselect", None) is not None for op in tape.operations):
        if reads_state:
            raise not_supported("A state after postselection", "Use qml.probs or qml.expval.")
        if fills_shots and tape.shots:
            raise not_supported("postselect_mode='fill-shots'", "Use 'hw-like', with more shots.")
        if tape.batch_size and any(isinstance(each, SampleMP) for each in tape.measurements):
            raise not_supported("A batch of postselected samples", "Use qml.counts.")
    has_channels = any(isinstance(getattr(op, "base", op), Channel) for op in tape.operations)
    # Deferring would drop the errors of a read-out and a reset, and add noisy gates.
    if not (settings.is_noisy or has_channels or reads_state):
        deferred = dynamic.deferred(tape)
        if deferred.num_wires <= min(2 * tape.num_wires + _CHEAP_WIRES, settings.max_qubits):
            return deferred
    return dynamic.recorded(tape)


def _measurable(
    tape: Any, is_trained: Callable[[Any], bool], is_noisy: bool
) -> tuple[list[Any], Combine]:
    """Return measurements with fixed observables, and what makes the tape's result from theirs."""
    groups: list[tuple[list[Any], Combine]] = []
    for each in tape.measurements:
        _check_kind(each, bool(tape.shots))
        data = () if each.obs is None else each.obs.data
        are_floats = all(isinstance(value, float) for value in data)  # far quicker to check
        if not are_floats and (any(map(is_trained, data)) or has_batch(each.obs)):
            groups.append(as_fixed_words(each))
            continue
        if not all(map(is_numpy, data)):
            each = _with_numpy_data(each)
        # Equivalent circuits differ under noise, so use the same ones with and without a gradient.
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
                slots.append(
                    ParameterIndex(index, place, qml.math.ndim(value) > gate.ndim_params[place])
                )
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
        originals = [(gates[slot.gate], tape.operations[slot.gate]) for slot in slots]
        gates.append(Trained(vector, memo=Memo(slots, originals)))
    return with_gates(tape, gates)


def _only(results: Sequence[Any]) -> Any:
    return results[0]
