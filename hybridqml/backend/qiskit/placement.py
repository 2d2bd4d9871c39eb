"""Placing a user's circuit on a device's qubits, with every two-qubit gate and barrier kept."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from qiskit import QuantumCircuit, QuantumRegister
from qiskit.circuit import IfElseOp
from qiskit.providers import BackendV2
from qiskit.transpiler import PassManager, Target, TranspilerError
from qiskit.transpiler.passes import Optimize1qGatesDecomposition

from hybridqml.backend.qiskit import routing
from hybridqml.backend.qiskit.noise import qubits_in
from hybridqml.backend.qiskit.simulator import MAX_QUBITS
from hybridqml.backend.qiskit.snapshots import is_simulated
from hybridqml.backend.qiskit.translate import to_elementary
from hybridqml.errors import LimitError

_SEEDS = range(4)
_FAR_FEWER_ERRORS = 0.5
_CHEAP_QUBITS = 8  # a density matrix of these takes half a megabyte


class Placement(NamedTuple):
    """A circuit in a device's gates, where its qubits end and start, and its fidelity."""

    circuit: QuantumCircuit
    qubits: list[int]
    layout: list[int]
    fidelity: float

    @property
    def used(self) -> list[int]:
        """The device's qubits that take part."""
        return sorted({*self.qubits, *qubits_in(self.circuit)})


class Router:
    """Routes circuits within some of a device's qubits, by default all.

    Qiskit's own optimisation would cancel the gates that folding adds, and move gates across
    barriers. Here only one-qubit gates are merged.
    """

    def __init__(self, backend: BackendV2, qubits: Sequence[int] | None = None) -> None:
        self._backend, target = backend, backend.target
        self._width = target.num_qubits
        self._qubits = None if qubits is None else list(qubits)
        self._target = target if qubits is None else _renumbered(target, list(qubits))
        if is_simulated(backend) and "if_else" not in target and self._width:
            self._target = _renumbered(target, self._qubits or list(range(self._width)))
            self._target.add_instruction(IfElseOp, name="if_else")  # older snapshots lack it
        self._gates = ["u3", "rz", "cx", "cz", *(["rzz"] if "rzz" in target else [])]
        self._managers: dict[Any, Any] = {}

    def __call__(
        self,
        circuit: QuantumCircuit,
        read: Sequence[int] = (),
        layout: Sequence[int] | None = None,
        seed: int = 0,
    ) -> Placement:
        """Route it, from `layout` if that is given. The errors of reading `read` count too."""
        # No pass turns a U3 with a free angle back into the RZ that costs a device nothing.
        circuit = to_elementary(circuit, self._gates, optimize=False)
        own_registers = list(circuit.cregs)
        if read:
            circuit = routing.with_measurements(circuit, read)
        if layout is not None and self._qubits is not None:
            layout = [self._qubits.index(qubit) for qubit in layout]
        routed = self._manager(layout and tuple(layout), seed).run(circuit)
        ends = routed.layout.final_index_layout() if routed.layout else range(circuit.num_qubits)
        starts = routed.layout.initial_index_layout(True) if routed.layout else ends
        physical = self._qubits or range(routed.num_qubits)
        measured = QuantumCircuit(
            QuantumRegister(self._width or routed.num_qubits, "q"), *routed.cregs
        )
        measured.compose(routed, physical[: routed.num_qubits], inplace=True)
        placed = QuantumCircuit(*measured.qregs, *own_registers)
        for step in measured.data:
            if step.name != "global_phase" and set(step.clbits) <= set(placed.clbits):
                placed.append(step, copy=False)
        fidelity = routing.fidelity(measured, self._backend)
        return Placement(
            placed, [physical[q] for q in ends], [physical[q] for q in starts], fidelity
        )

    def _manager(self, layout: Sequence[int] | None, seed: int) -> Any:
        if (layout, seed) not in self._managers:
            manager = routing.pass_manager(
                self._backend,
                self._target,
                2,
                initial_layout=layout and list(layout),
                seed_transpiler=seed,
            )
            manager.init = None
            manager.optimization = PassManager([Optimize1qGatesDecomposition(target=self._target)])
            self._managers[layout, seed] = manager
        return self._managers[layout, seed]


def place(
    circuit: QuantumCircuit,
    read: Sequence[int],
    backend: BackendV2,
    layout: Sequence[int] | None = None,
) -> Placement:
    """Return the most faithful of several placements on as many qubits as the circuit has.

    Each further qubit makes a noisy simulation four times as long. So a wider placement must have
    far fewer errors, and be cheap too. Hardware gets the same, so that its snapshot predicts it.
    """
    has_map = backend.coupling_map is not None
    try:
        best = _best(Router(backend), circuit, read, layout, _SEEDS if has_map else [0])
    except TranspilerError as error:
        raise routing.does_not_fit(backend, error) from error
    if len(best.used) <= circuit.num_qubits or circuit.num_qubits > MAX_QUBITS:
        return best
    narrow = []
    for qubits in [layout] if layout else _connected_sets(backend, circuit.num_qubits, best):
        with suppress(TranspilerError, LimitError):
            narrow.append(_best(Router(backend, qubits), circuit, read, layout, _SEEDS))
    if not narrow:
        return best
    compact = max(narrow, key=lambda each: each.fidelity)
    is_cheap = len(best.used) <= _CHEAP_QUBITS
    is_far_better = 1 - best.fidelity < _FAR_FEWER_ERRORS * (1 - compact.fidelity)
    return best if is_far_better and is_cheap and not layout else compact


def _best(
    router: Router,
    circuit: QuantumCircuit,
    read: Sequence[int],
    layout: Sequence[int] | None,
    seeds: Sequence[int],
) -> Placement:
    found = (router(circuit, read, layout, seed) for seed in seeds)
    return max(found, key=lambda each: each.fidelity)


def _connected_sets(backend: BackendV2, size: int, wide: Placement) -> list[list[int]]:
    """Return the device's best line of so many qubits, and as many from a wider placement."""
    chain = QuantumCircuit(size)
    for qubit in range(size - 1):
        chain.cz(qubit, qubit + 1)
    line = Router(backend)(chain, range(size)).used
    edges = [pair for a, b in backend.coupling_map.get_edges() for pair in ((a, b), (b, a))]
    grown, used = wide.qubits[:1], set(wide.used)
    while len(grown) < size and (near := [b for a, b in edges if a in grown and b not in grown]):
        grown.append(max(near, key=lambda qubit: qubit in used))
    return [qubits for qubits in (line, sorted(grown)) if len(qubits) == size]


def _renumbered(target: Target, qubits: list[int]) -> Target:
    """Return the part of a target on these qubits, which are numbered from 0."""
    place_of = {qubit: place for place, qubit in enumerate(qubits)}
    properties = target.qubit_properties and [target.qubit_properties[qubit] for qubit in qubits]
    part = Target(num_qubits=len(qubits), qubit_properties=properties, dt=target.dt)
    for name, by_qubits in target.items():
        operation = target.operation_from_name(name)
        kept = {
            tuple(map(place_of.__getitem__, key)): value
            for key, value in by_qubits.items()
            if key and place_of.keys() >= set(key)
        }
        if kept or None in by_qubits:
            part.add_instruction(operation, kept or None, name)
    return part
