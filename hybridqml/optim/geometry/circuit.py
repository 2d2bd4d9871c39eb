"""The user's circuit, as the gates that it has at any weights."""

from __future__ import annotations

import inspect
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pennylane as qml
import torch
from pennylane.operation import Channel
from torch import Tensor

from hybridqml._inputs import Array
from hybridqml._random import despite_interrupts, same_random_numbers
from hybridqml.backend import off_the_record
from hybridqml.backend.device.costs import shots_of
from hybridqml.backend.internals import last_tape
from hybridqml.backend.program import dynamic
from hybridqml.backend.program.decompose import elementary, with_wide_barriers
from hybridqml.backend.program.frameworks import is_differentiated, to_numpy
from hybridqml.backend.program.gates import with_data
from hybridqml.backend.program.refusal import NAME, NotSupportedError
from hybridqml.errors import InputError
from hybridqml.optim.layerwise.replay import LastCall

Moves: TypeAlias = Sequence[tuple[Tensor, Tensor]]  # weights, each with what to add to it
Arguments: TypeAlias = tuple[tuple[Any, ...], dict[str, Any]]

# The most rows of a batch that are tested. Each costs a circuit, and the results are averaged.
_MOST_ROWS = 8


class TrainedCircuit:
    """A QNode or a `TorchLayer`, with the arguments that it was last given."""

    def __init__(self, circuit: Any) -> None:
        self.arguments: Arguments | None = None
        self._layer = circuit if isinstance(circuit, qml.qnn.TorchLayer) else None
        self.qnode = circuit if self._layer is None else circuit.qnode
        self._last_call = LastCall()
        if not isinstance(self.qnode, qml.QNode):
            raise InputError(
                f"circuit must be a QNode or a TorchLayer, not {type(circuit).__name__}. For a "
                "model with classical layers too, use QuantumLayerwiseLR."
            )

    @property
    def device(self) -> Any:
        """The QNode's."""
        return self.qnode.device

    @property
    def shots(self) -> int | None:
        """The QNode's in all, or else those of its device's `Backend`."""
        return shots_of(self.qnode)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({"qnode" if key == "_qnode" else key: state[key] for key in state})

    def watch(self) -> None:
        """Follow a layer's inputs, for as long as this object lives."""
        if self._layer is not None:
            handle = self._layer.register_forward_pre_hook(self._last_call, with_kwargs=True)
            weakref.finalize(self, handle.remove)

    def __getstate__(self) -> dict[str, Any]:
        # torch cannot copy the result of a computation.
        kept = self.arguments and _mapped(lambda t: t if t.is_leaf else t.detach(), self.arguments)
        return vars(self) | {"arguments": kept}

    def call(self, given: Arguments, weights: Sequence[Tensor], example: str) -> Arguments:
        """Return the arguments to use: those given, or else the latest."""
        if any(given):
            return given
        if self._layer is not None and self._last_call.arguments:
            return _mapped(Tensor.detach, self._last_call.arguments)
        if self.arguments:
            return self.arguments
        signature = inspect.signature(self.qnode.func)
        guesses: list[tuple[Tensor, ...]] = []
        if self._layer is None:
            guesses = [(), tuple(weights)] if len(weights) == 1 else [()]
        for args in guesses:
            with suppress(TypeError):
                signature.bind(*args)
                return args, {}
        raise InputError(
            f"The rule has not seen the circuit's arguments. Pass them, as in {example}, or "
            "use a QNode that takes none."
        )

    def rows(self, arguments: Arguments, moves: Moves) -> list[list[Any]]:
        """Return the gates for some rows of the batch, at the weights plus their moves."""
        with off_the_record(), self._moved(arguments, moves) as operations:
            gates = [with_data(g, [*map(to_numpy, g.data)]) for g in _pure_gates(operations)]
            size = max((gate.batch_size or 1 for gate in gates), default=1)
            return [[row_of(gate, row) for gate in gates] for row in chosen_rows(size)]

    @contextmanager
    def gates_with_graph(self, arguments: Arguments) -> Iterator[list[Any]]:
        """Yield elementary gates whose angles can be differentiated by the weights."""
        with off_the_record(), torch.enable_grad(), same_random_numbers([]):
            args, kwargs = self.of_qnode(arguments)
            tape = qml.tape.make_qscript(self.qnode.func)(*args, **kwargs)
            transformed = self.qnode.compile_pipeline([tape])[0]
            # Several tapes are the rows, terms or levels of noise of one and the same circuit.
            tape = transformed[0] if len(transformed) == 1 else tape
            yield _pure_gates(tape.operations, is_differentiated)

    def of_qnode(self, arguments: Arguments) -> Arguments:
        """Return the QNode's own arguments. A layer adds its weights to its inputs."""
        if self._layer is None:
            return arguments
        return (), self._layer_arguments(*arguments[0], **arguments[1])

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
        tape = last_tape(self.qnode)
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
                args, kwargs = self.of_qnode((args, kwargs))
                yield qml.tape.make_qscript(self.qnode.func)(*args, **kwargs).operations
            finally:
                despite_interrupts(restore)

    def _layer_arguments(self, inputs: Tensor) -> dict[str, Any]:
        layer: Any = self._layer
        rows = inputs.reshape(-1, inputs.shape[-1]) if inputs.ndim > 2 else inputs
        return {layer.input_arg: rows} | {k: w.to(rows) for k, w in layer.qnode_weights.items()}


def chosen_rows(size: int) -> Array:
    """Return the rows of a batch that stand for it."""
    return np.linspace(0, size - 1, min(size, _MOST_ROWS)).round().astype(int)


def _pure_gates(
    operations: Sequence[Any], is_trained: Callable[[Any], bool] = lambda _: False
) -> list[Any]:
    """Return elementary gates whose state is pure: without channels, and measuring at the end."""
    gates = [op for op in operations if not isinstance(getattr(op, "base", op), Channel)]
    if dynamic.measures(gates):
        gates = dynamic.deferred(qml.tape.QuantumScript(gates)).operations
    gates = with_wide_barriers([gate for gate in gates if not isinstance(gate, dynamic.Postselect)])
    try:
        return list(elementary(gates, set(), is_trained))
    except NotSupportedError as error:
        raise InputError(str(error).replace(f"on {NAME}", "by an overlap test")) from None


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


def row_of(gate: Any, row: int) -> Any:
    """Return the gate that one row of a batch has."""
    if gate.batch_size is None:
        return gate
    pairs = zip(gate.data, gate.ndim_params, strict=True)
    return with_data(gate, [each[row] if each.ndim > ndim else each for each, ndim in pairs])
