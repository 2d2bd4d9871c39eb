"""The user's circuit, as the gates that it has at any weights."""

from __future__ import annotations

import inspect
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pennylane as qml
import torch
from pennylane.operation import Channel
from torch import Tensor

from hybridqml._random import despite_interrupts, same_random_numbers
from hybridqml.backend import off_the_record
from hybridqml.backend.internals import last_tape
from hybridqml.backend.program import dynamic
from hybridqml.backend.program.decompose import elementary, with_wide_barriers
from hybridqml.backend.program.frameworks import to_numpy
from hybridqml.backend.program.gates import with_data
from hybridqml.backend.program.refusal import NAME, NotSupportedError
from hybridqml.errors import InputError
from hybridqml.optim.layerwise.replay import LastCall

Moves: TypeAlias = Sequence[tuple[Tensor, Tensor]]  # weights, each with what to add to it
Arguments: TypeAlias = tuple[tuple[Any, ...], dict[str, Any]]

_MOST_ROWS = 8  # of a batch; they are averaged, and each costs a circuit


class Subject:
    """A QNode or a `TorchLayer`, with the arguments that it was last given."""

    def __init__(self, circuit: Any) -> None:
        self.arguments: Arguments | None = None
        self._layer = circuit if isinstance(circuit, qml.qnn.TorchLayer) else None
        self._qnode = circuit if self._layer is None else circuit.qnode
        self._last_call = LastCall()
        if not isinstance(self._qnode, qml.QNode):
            raise InputError(
                f"circuit must be a QNode or a TorchLayer, not {type(circuit).__name__}. For a "
                "model with classical layers too, use QuantumLayerwiseLR."
            )

    def watch(self) -> None:
        """Follow a layer's inputs, for as long as this object lives."""
        if self._layer is not None:
            handle = self._layer.register_forward_pre_hook(self._last_call, with_kwargs=True)
            weakref.finalize(self, handle.remove)

    def __getstate__(self) -> dict[str, Any]:
        # torch cannot copy the result of a computation.
        kept = self.arguments and _mapped(lambda t: t if t.is_leaf else t.detach(), self.arguments)
        return vars(self) | {"arguments": kept}

    def call(self, given: Arguments, weights: Sequence[Tensor]) -> Arguments:
        """Return the arguments to use: those given, or else the latest."""
        if any(given):
            return given
        if self._layer is not None and self._last_call.arguments:
            return _mapped(Tensor.detach, self._last_call.arguments)
        if self.arguments:
            return self.arguments
        signature = inspect.signature(self._qnode.func)
        for args in [(), tuple(weights)][: 1 + (len(weights) == 1)] * (self._layer is None):
            with suppress(TypeError):
                signature.bind(*args)
                return args, {}
        raise InputError(
            "QuantumOverlapLR has not seen the circuit's arguments. Pass them, as in "
            "scheduler.step(angles, inputs), or give it a QNode that takes none."
        )

    def rows(self, arguments: Arguments, moves: Moves) -> list[list[Any]]:
        """Return the gates for some rows of the batch, at the weights plus their moves."""
        with off_the_record(), self._moved(arguments, moves) as operations:
            try:
                gates = [
                    with_data(g, [*map(to_numpy, g.data)])
                    for g in elementary(_pure(operations), set())
                ]
            except NotSupportedError as error:
                raise InputError(str(error).replace(f"on {NAME}", "by an overlap test")) from None
            size = max((gate.batch_size or 1 for gate in gates), default=1)
            rows = np.linspace(0, size - 1, min(size, _MOST_ROWS)).round().astype(int)
            return [[_row_of(gate, row) for gate in gates] for row in rows]

    def is_reached_by(self, arguments: Arguments, weight: Tensor) -> bool:
        """Return whether any gate depends on this tensor."""
        nudge = torch.linspace(0.1, 0.2, weight.numel()).to(weight).view_as(weight)
        found = []
        for moves in ([], [(weight, nudge * (1 + weight.detach().abs()))]):
            with off_the_record(), self._moved(arguments, moves) as operations:
                found.append([to_numpy(each) for op in operations for each in op.data])
        return len(found[0]) != len(found[1]) or not all(map(np.array_equal, *found))

    def last_reached_by(self, weights: Sequence[Tensor]) -> list[bool]:
        """Return whether each tensor led to a gate when the user last called the QNode."""
        tape = last_tape(self._qnode)
        operations = [] if tape is None else tape.operations
        leaves = _leaves_of([each for op in operations for each in op.data])
        return [weight in leaves for weight in weights]

    @contextmanager
    def _moved(self, arguments: Arguments, moves: Moves) -> Iterator[list[Any]]:
        """Point the weights at moved copies. The real ones are never written."""
        args, kwargs = _mapped(partial(_following, moves), arguments)
        originals = [(weight, weight.data) for weight, _ in moves]

        def restore() -> None:
            for weight, data in originals:
                weight.data = data

        with torch.no_grad(), same_random_numbers([]):
            try:
                for weight, move in moves:
                    weight.data = weight.data + move
                if self._layer is not None:
                    args, kwargs = (), self._layer_arguments(*args, **kwargs)
                yield qml.tape.make_qscript(self._qnode.func)(*args, **kwargs).operations
            finally:
                despite_interrupts(restore)

    def _layer_arguments(self, inputs: Tensor) -> dict[str, Any]:
        layer: Any = self._layer
        rows = inputs.reshape(-1, inputs.shape[-1]) if inputs.ndim > 2 else inputs
        return {layer.input_arg: rows} | {k: w.to(rows) for k, w in layer.qnode_weights.items()}


def _pure(operations: Sequence[Any]) -> list[Any]:
    """Return gates whose state is pure: without channels, and with each measurement deferred."""
    gates = [op for op in operations if not isinstance(getattr(op, "base", op), Channel)]
    if dynamic.measures(gates):
        gates = dynamic.deferred(qml.tape.QuantumScript(gates)).operations
    return with_wide_barriers([gate for gate in gates if not isinstance(gate, dynamic.Postselect)])


def _leaves_of(values: Sequence[Any]) -> set[Tensor]:
    """Return the trained tensors that these values were computed from."""
    tensors = [value for value in values if isinstance(value, Tensor) and value.requires_grad]
    leaves = {tensor for tensor in tensors if tensor.is_leaf}
    waiting: list[Any] = [tensor.grad_fn for tensor in tensors]
    seen = {None}
    while waiting:
        if (node := waiting.pop()) not in seen:
            seen.add(node)
            waiting += [earlier for earlier, _ in node.next_functions]
            if hasattr(node, "variable"):
                leaves.add(node.variable)
    return leaves


def _following(moves: Moves, value: Tensor) -> Tensor:
    """Return an argument that was computed from the weights, moved with them to first order."""
    if value.is_leaf or not moves:
        return value
    with torch.enable_grad():
        dual = torch.zeros_like(value, requires_grad=True)
        try:
            weights = [weight for weight, _ in moves]
            pulled = torch.autograd.grad(value, weights, dual, create_graph=True, allow_unused=True)
        except RuntimeError:  # its graph was used up by the backward pass
            return value
        terms = [
            (p * move).sum() for p, (_, move) in zip(pulled, moves, strict=True) if p is not None
        ]
        return value.detach() + (torch.autograd.grad(terms, dual)[0] if terms else 0)


def _mapped(function: Any, value: Any) -> Any:
    """Apply a function to each tensor in nested lists, tuples and dicts."""
    if isinstance(value, Tensor):
        return function(value)
    if type(value) is dict:
        return {key: _mapped(function, each) for key, each in value.items()}
    is_nested = type(value) in (list, tuple)
    return type(value)(_mapped(function, each) for each in value) if is_nested else value


def _row_of(gate: Any, row: int) -> Any:
    if gate.batch_size is None:
        return gate
    pairs = zip(gate.data, gate.ndim_params, strict=True)
    return with_data(gate, [each[row] if each.ndim > ndim else each for each, ndim in pairs])
