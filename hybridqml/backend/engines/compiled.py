"""An experiment as Qiskit circuits, in the gates of a noise model or of a device."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter, ParameterVector
from qiskit.providers import BackendV2

from hybridqml._inputs import Array
from hybridqml.backend.engines.engine import DeviceExperiment
from hybridqml.backend.program.dynamic import REJECTED, Bit, Measure, qubits_among
from hybridqml.backend.program.refusal import not_supported
from hybridqml.backend.qiskit import noise
from hybridqml.backend.qiskit.binding import BINDABLE, native_gates
from hybridqml.backend.qiskit.mitigation import tripled
from hybridqml.backend.qiskit.placement import Router, place
from hybridqml.backend.qiskit.routing import with_measurements
from hybridqml.backend.qiskit.translate import to_elementary

_PLAIN_GATES = ["cx", "cz", "h", "rx", "rxx", "ry", "ryy", "rz", "rzz", "s", "sdg", "sx", "x", "z"]


@dataclass(frozen=True)
class Compiled:
    """Gates that all bases share, and then each one's own. The last measurements are left out.

    Attributes:
        columns: The symbols for the columns of `Shape.angles`.
        read: For each basis, the qubit or the classical bit of each of its wires.
        state_qubits: The qubit of each of the experiment's `state_wires`, after the body.
        channels: The Kraus operators of each of the user's channels, by its barrier's label.
        postselected: The value that each postselected bit must have.
    """

    body: QuantumCircuit
    tails: Sequence[QuantumCircuit]
    columns: Sequence[Parameter]
    read: Sequence[Sequence[int | Bit]]
    state_qubits: Sequence[int]
    channels: Mapping[str, Array]
    postselected: Mapping[int, int]

    @cached_property
    def used(self) -> list[int]:
        """The qubits that a simulation needs."""
        read = (qubit for wires in self.read for qubit in qubits_among(wires))
        return sorted({*read, *self.state_qubits, *noise.qubits_in(self.body, *self.tails)})

    def measured(self, basis: int) -> QuantumCircuit:
        """Return one basis's whole circuit. Its last bits hold the qubits that it reads."""
        circuit, qubits = self.body.compose(self.tails[basis]), qubits_among(self.read[basis])
        return with_measurements(circuit, qubits[::-1]) if qubits else circuit

    def wires_in(self, bits: Array, basis: int) -> Array:
        """Return each shot's value of a basis's wires, from all the bits of its `measured`."""
        ends, columns = iter(bits.T[self.body.num_clbits :]), []
        for wire in self.read[basis]:
            if wire == REJECTED:
                wanted = list(self.postselected.values())
                columns.append((bits[:, list(self.postselected)] != wanted).any(axis=1))
            else:
                columns.append(bits[:, wire.index] if isinstance(wire, Bit) else next(ends))
        return np.column_stack(columns)


def compile_for_model(experiment: DeviceExperiment, model: Any) -> Compiled:
    """Keep the gates that the model, if any, names as they are written, with wire i on qubit i."""
    compiled = translated(experiment)
    gates = turns = gates_under(model) if model else _PLAIN_GATES
    if model and {"sx", "rz"} <= set(model.basis_gates):  # as on qiskit.aer
        turns = sorted({*gates, "sx", "rz"} - {"rx", "ry"})
    body = to_elementary(compiled.body, gates, optimize=False)
    tails = [to_elementary(tail, turns, optimize=False) for tail in compiled.tails]
    for circuit in (body, *tails) if model else ():
        noise.require_noisy_pairs(model, circuit)
    return replace(compiled, body=body, tails=tails)


def compile_for_backend(
    experiment: DeviceExperiment,
    backend: BackendV2,
    layout: Sequence[int] | None,
    layouts: dict[Any, Any],
) -> Compiled:
    """Route the shared gates once, and go on from where they end for each basis.

    Without a `layout`, circuits that join the same pairs of wires start on the same qubits, which
    `layouts` remembers. So a folded circuit meets more of the same noise.
    """
    compiled = translated(experiment)
    qubits = sorted({qubit for wires in compiled.read for qubit in qubits_among(wires)})
    wires, gates = frozenset(qubits_among(experiment.wires)), experiment.shape.gates
    key = wires, frozenset(frozenset(gate.wires) for gate in gates if len(gate.wires) > 1)
    if layout is None and key in layouts:
        layout = [layouts[key][wire] for wire in qubits_among(experiment.wires)]
    placement = place(compiled.body, qubits, backend, layout)
    if len(placement.used) == len(wires):
        layouts[key] = dict(zip(qubits_among(experiment.wires), placement.layout, strict=True))
    router, tails, read = Router(backend, placement.used), [], []
    for tail, own in zip(compiled.tails, compiled.read, strict=True):
        end = router(tail, layout=placement.qubits) if tail.data else None
        tails.append(end.circuit if end else QuantumCircuit(placement.circuit.num_qubits))
        read.append([w if isinstance(w, Bit) else (end or placement).qubits[w] for w in own])
    states = [placement.qubits[qubit] for qubit in compiled.state_qubits]
    return replace(compiled, body=placement.circuit, tails=tails, read=read, state_qubits=states)


def amplified(
    compiled: Compiled, translate: Callable[[QuantumCircuit], QuantumCircuit]
) -> Compiled:
    """Return the circuits with each two-qubit gate tripled. An inverse may need translating."""

    def fold(circuit: QuantumCircuit) -> QuantumCircuit:
        folded = tripled(circuit, fewest_qubits=2)
        is_native = folded.count_ops().keys() == circuit.count_ops().keys()
        return folded if is_native else translate(folded)

    return replace(compiled, body=fold(compiled.body), tails=list(map(fold, compiled.tails)))


def gates_under(model: Any) -> list[str]:
    """Return a universal set, and any other gate that the model names. Refuse one that is lost."""
    standard, basis = noise.standard_gates(), noise.noisy_basis(model)
    named = set(model.noise_instructions) - {"measure", "reset", "delay"}
    named &= {*standard, *native_gates("statevector")}
    fixed = {name for name in standard if not standard[name].params}
    if lost := named - BINDABLE - (fixed & native_gates("density_matrix")):
        raise not_supported(
            f"Noise on {sorted(lost)}, which would be compiled away,",
            "Put those errors on elementary gates, such as 'sx', 'x' and 'cx'.",
        )
    return sorted({*basis, *named})


def translated(experiment: DeviceExperiment) -> Compiled:
    """Return the gates as they are, with wire i on qubit i."""
    shape, bases = experiment.shape, experiment.bases
    columns = list(ParameterVector("x", shape.starts[-1]))
    qubit_of = {wire: qubit for qubit, wire in enumerate(qubits_among(experiment.wires))}
    measures = (gate.hyperparameters for gate in shape.gates if isinstance(gate, Measure))
    return Compiled(
        shape.translated(columns, qubit_of, native=False),
        [basis.rotation.translated(basis.angles, qubit_of, native=False) for basis in bases],
        columns,
        [[qubit_of.get(wire, wire) for wire in basis.wires] for basis in bases],
        [qubit_of[wire] for wire in experiment.state_wires],
        shape.channels(),
        {each["bit"]: each["postselect"] for each in measures if each["postselect"] is not None},
    )
