"""An experiment as Qiskit circuits, in the gates of a noise model or of a device."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from qiskit import QuantumCircuit
from qiskit.circuit import Parameter, ParameterVector
from qiskit.providers import BackendV2

from hybridqml.backend.engines.engine import Experiment
from hybridqml.backend.program.refusal import not_supported
from hybridqml.backend.qiskit import noise
from hybridqml.backend.qiskit.binding import BINDABLE, native_gates
from hybridqml.backend.qiskit.placement import Router, place
from hybridqml.backend.qiskit.snapshots import noise_on
from hybridqml.backend.qiskit.translate import to_elementary


@dataclass(frozen=True)
class Compiled:
    """Gates that all bases share, and then each one's own. Nothing is measured yet.

    Attributes:
        columns: The symbols for the columns of `Shape.angles`.
        read: For each basis, the qubit of each of its wires.
        qubits: The qubit of each of the experiment's wires, after the body.
    """

    body: QuantumCircuit
    tails: Sequence[QuantumCircuit]
    columns: Sequence[Parameter]
    read: Sequence[Sequence[int]]
    qubits: Sequence[int]

    @property
    def used(self) -> list[int]:
        """The qubits that a simulation needs."""
        read = (qubit for qubits in self.read for qubit in qubits)
        return sorted({*read, *noise.qubits_in(self.body, *self.tails)})


def compile_for_model(experiment: Experiment, model: Any) -> Compiled:
    """Keep the gates that the model names as they are written, with wire i on qubit i."""
    columns, body, tails, read = _translated(experiment)
    body = to_elementary(body, gates_under(model), optimize=False)
    # As on qiskit.aer, a change of basis is made of SX and RZ if the model has those.
    turns = sorted({*gates_under(model), *model.basis_gates} & noise.standard_gates().keys())
    if {"sx", "rz"} <= set(turns):
        turns = [name for name in turns if name not in ("rx", "ry")]
    tails = [to_elementary(tail, turns, optimize=False) for tail in tails]
    for circuit in (body, *tails):
        noise.require_noisy_pairs(model, circuit)
    return Compiled(body, tails, columns, read, range(len(experiment.wires)))


def compile_for_backend(experiment: Experiment, backend: BackendV2) -> Compiled:
    """Route the shared gates once, and go on from where they end for each basis."""
    columns, body, tails, read = _translated(experiment)
    placement = place(body, sorted({qubit for qubits in read for qubit in qubits}), backend)
    router = Router(backend, placement.used)
    ends = [router(tail, layout=placement.qubits) if tail.data else None for tail in tails]
    return Compiled(
        placement.circuit,
        [end.circuit if end else QuantumCircuit(placement.circuit.num_qubits) for end in ends],
        columns,
        [[(end or placement).qubits[q] for q in own] for end, own in zip(ends, read, strict=True)],
        placement.qubits,
    )


def with_noise(
    experiment: Experiment, model: Any, backend: BackendV2 | None
) -> tuple[Compiled, Any]:
    """Return the circuits for a noise model or a simulated device, and their errors."""
    if backend is None:
        return compile_for_model(experiment, model), model
    compiled = compile_for_backend(experiment, backend)
    return compiled, noise_on(backend, set(compiled.used))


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


def _translated(
    experiment: Experiment,
) -> tuple[list[Parameter], QuantumCircuit, list[QuantumCircuit], list[list[int]]]:
    columns = list(ParameterVector("x", experiment.shape.starts[-1]))
    qubit_of = {wire: qubit for qubit, wire in enumerate(experiment.wires)}
    body = experiment.shape.translated(columns, qubit_of, native=False)
    tails = [b.rotation.translated(b.angles, qubit_of, native=False) for b in experiment.bases]
    return columns, body, tails, [[qubit_of[wire] for wire in b.wires] for b in experiment.bases]
