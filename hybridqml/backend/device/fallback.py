"""Derivatives that the device leaves to PennyLane, as with `max_diff=2` or another method.

PennyLane takes gates apart before the device sees them. Its way loses an exponential's gradient,
and takes finite differences of a conditional gate, which shots and rounding swamp.
"""

from __future__ import annotations

import sys
from typing import Any

import pennylane as qml
from pennylane.operation import Channel
from pennylane.ops import Conditional

from hybridqml.backend.circuit import off_the_record
from hybridqml.backend.program.decompose import elementary
from hybridqml.backend.program.frameworks import is_differentiated
from hybridqml.backend.program.gates import shift_rules, with_data, with_gates
from hybridqml.backend.program.refusal import NotSupportedError, not_supported


def after_own_gates(method: Any) -> Any:
    """Return a gradient transform that first takes the trained gates apart as the device does."""
    is_shifting = method.tape_transform is qml.gradients.param_shift.tape_transform

    def expand(tape: Any, *args: Any, **kwargs: Any) -> Any:
        with off_the_record():
            gates = [part for op in tape.operations for part in _parts(op, is_shifting)]
        fresh = with_gates(tape, gates)
        old, new = (each.get_parameters(trainable_only=False) for each in (tape, fresh))
        # A shifted tape's values may have lost their graph, and are still trained.
        are_same = list(map(id, old)) == list(map(id, new))
        trained = tape.trainable_params if are_same else qml.math.get_trainable_indices(new)
        fresh.trainable_params = trained
        return method.expand_transform(fresh, *args, **kwargs)

    return qml.transform(
        method.tape_transform,
        expand_transform=expand,
        classical_cotransform=method.classical_cotransform,
        final_transform=True,
    )


def _parts(op: Any, is_shifting: bool) -> list[Any]:
    if isinstance(op, Conditional) and op.data:
        return [_conditional(op.meas_val, part) for part in _parts(op.base, is_shifting)]
    try:
        if any(map(is_differentiated, op.data)):
            return list(elementary([_guarded(op)], set(op.wires), is_differentiated))
    except NotSupportedError:  # PennyLane may have a way
        if is_shifting and isinstance(op, Channel) and op.grad_method != "A":
            raise
    return [op]


def _conditional(condition: Any, gate: Any) -> Any:
    """Return a conditional gate with the shift rules of the gate itself."""
    op = Conditional(condition, gate)
    if (rules := shift_rules(gate)) is not None:
        op.grad_recipe = [[[weight, 1, shift] for weight, shift in rule] or None for rule in rules]
    return op


def _guarded(op: Any) -> Any:
    """Return the gate, such that torch refuses a second derivative that would be wrong."""
    if "SpecialUnitary" not in op.name or not hasattr(op.data[0], "register_hook"):
        return op

    def check(_: Any) -> None:
        if sys.modules["torch"].is_grad_enabled():  # that is, under create_graph
            raise not_supported("A second derivative of SpecialUnitary", "Use rotations.")

    angles = op.data[0].clone()  # its decomposition holds to first order only
    angles.register_hook(check)
    return with_data(op, [angles])
