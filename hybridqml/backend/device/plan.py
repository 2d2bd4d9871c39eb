"""What a QNode would cost on hardware, without running it."""

from __future__ import annotations

import html
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from qiskit import QuantumCircuit

from hybridqml.backend.device.costs import can_plan
from hybridqml.backend.device.device import Device, parts_of
from hybridqml.backend.device.preprocess import PLANNING
from hybridqml.backend.engines.calibration import CALIBRATION_SHOTS
from hybridqml.backend.engines.hardware import Hardware
from hybridqml.backend.engines.mitigated import Mitigated
from hybridqml.backend.options import job_runner
from hybridqml.backend.qiskit import mitigation
from hybridqml.backend.qiskit.export import tally_of
from hybridqml.backend.qiskit.jobs import Account, JobRunner
from hybridqml.backend.qiskit.noise import qubits_in
from hybridqml.backend.qiskit.vendors import IBM, Pub
from hybridqml.errors import InputError


class Cost(NamedTuple):
    """A number of circuits, their shots in all, and the jobs that hold them."""

    executions: int = 0
    shots: int = 0
    jobs: int = 0


@dataclass(frozen=True)
class Plan:
    """The cost of one call of a QNode and of its gradient.

    Attributes:
        circuits: The routed Qiskit circuits, with parameters: one for each group of terms, and
            another for each if gate noise is extrapolated.
        value: The `executions`, `shots` and `jobs` of the call, with any calibration that is due.
        gradient: The same for a backward pass through all its rows.
    """

    circuits: list[QuantumCircuit] = field(repr=False)
    value: Cost
    gradient: Cost

    @property
    def executions(self) -> int:
        """The circuits of the value and the gradient."""
        return self.value.executions + self.gradient.executions

    @property
    def shots(self) -> int:
        """Their shots."""
        return self.value.shots + self.gradient.shots

    @property
    def jobs(self) -> int:
        """Their jobs. A simulator's are those that IBM's Sampler would get."""
        return self.value.jobs + self.gradient.jobs

    def __str__(self) -> str:
        lines = (
            f"{name:<9}" + "".join(f"{cell:>14}" for cell in cells) for name, *cells in self._rows()
        )
        return "\n".join([*lines, self._summary()])

    def _repr_html_(self) -> str:
        head, *body = self._rows()
        rows = ["".join(f"<th>{cell}</th>" for cell in head)]
        rows += [
            f"<th>{name}</th>" + "".join(f"<td>{c}</td>" for c in cells) for name, *cells in body
        ]
        drawing = html.escape(str(self.circuits[0].draw("text", idle_wires=False, fold=-1)))
        return (
            f"<table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table><p>{self._summary()}</p>"
            "<details><summary>The first circuit</summary>"
            '<pre style="overflow-x: auto; white-space: pre; line-height: 1.1">'
            f"{drawing}</pre></details>"
        )

    def _rows(self) -> list[list[str]]:
        costs = {"value": self.value, "gradient": self.gradient}
        costs["total"] = Cost(self.executions, self.shots, self.jobs)
        cells = ([name, *(f"{each:,}" for each in cost)] for name, cost in costs.items())
        return [["", "circuits", "shots", "jobs"], *cells]

    def _summary(self) -> str:
        tallies = list(map(tally_of, self.circuits))
        return (
            f"Qubits {sorted(qubits_in(*self.circuits))}, with up to "
            f"{max(each.two_qubit_gates for each in tallies):,} two-qubit gates "
            f"and a depth of {max(each.depth for each in tallies):,}."
        )


def plan(qnode: qml.QNode | qml.qnn.TorchLayer) -> Callable[..., Plan]:
    """Return a function of the QNode's arguments that says what it would cost. Nothing is sent.

    The gradient is that by every argument and weight that has `requires_grad`.

    Args:
        qnode: A QNode on one of this package's devices, or a `TorchLayer` of one.

    Examples:
        >>> import pennylane as qml, torch, hybridqml as hq
        >>> @qml.qnode(hq.Device(backend="manila"), shots=1000)
        ... def energy(angles):
        ...     qml.BasicEntanglerLayers(angles, range(2))
        ...     return qml.expval(qml.Z(0) + qml.X(0))
        >>> cost = hq.plan(energy)(torch.ones(3, 2, requires_grad=True))
        >>> cost.executions, cost.shots, cost.jobs
        (26, 26000, 2)
    """
    layer = qnode if isinstance(qnode, qml.qnn.TorchLayer) else None
    circuit = qnode if layer is None else layer.qnode
    if not (isinstance(circuit, qml.QNode) and isinstance(circuit.device, Device)):
        raise InputError("plan takes a QNode on hq.Device, or a TorchLayer of one.")
    if circuit.diff_method is not None and not can_plan(circuit):
        raise InputError(
            "plan counts the device's own gradient. Leave diff_method, gradient_kwargs and "
            "max_diff out of the QNode."
        )

    def planned(*args: Any, **kwargs: Any) -> Plan:
        if layer is not None:
            rows = args[0] if args else kwargs[layer.input_arg]
            rows = rows.reshape(-1, rows.shape[-1]) if rows.ndim > 2 else rows
            args, kwargs = (), {layer.input_arg: rows, **layer.qnode_weights}
        tapes = qml.workflow.construct_batch(circuit, "user")(*args, **kwargs)[0]
        options = {PLANNING: circuit.diff_method is not None}
        pipeline = circuit.device.preprocess_transforms(
            qml.devices.ExecutionConfig(device_options=options)
        )
        return _plan_of(circuit.device, pipeline(tapes)[0])

    return planned


def sends_jobs(device: Any) -> bool:
    """Return whether a PennyLane device is one of ours on hardware."""
    return isinstance(device, Device) and parts_of(device, [])[0].connection is not None


def _plan_of(device: Device, tapes: Sequence[Any]) -> Plan:
    engines, parts = parts_of(device, tapes)
    circuits: dict[Any, list[QuantumCircuit]] = {}
    rows_of: dict[Any, int] = {}
    unshifted, shifted, calibrated = list[Pub](), list[Pub](), set[int]()
    for batch, gradient, engine in parts:
        if None in batch.entries:
            raise InputError("Hardware needs shots. Use qml.set_shots(qnode, 1000).")
        levels = engine.levels if isinstance(engine, Mitigated) else [engine]
        calibrated.update(engine.qubits if isinstance(engine, Mitigated) else ())
        if engines.connection:
            own = [
                each for level in levels if isinstance(level, Hardware) for each in level.circuits
            ]
        else:
            bases = range(len(batch.shots))
            own = [
                each.measured(b) for each in engines.compiled_for(batch.experiment) for b in bases
            ]
        circuits[batch.experiment] = own
        shots = tuple(sum(filter(None, entries)) for entries in batch.shots) * len(levels)
        rows_of[batch.experiment, shots] = rows_of.get((batch.experiment, shots), 0) + len(
            batch.table
        )
        if gradient is not None:
            shifted += _pubs(own, shots, len(batch.table) * len(gradient.shifts))
            if not all(map(batch.readout.is_linear, range(len(batch.readout.measurements)))):
                unshifted += _pubs(own, shots, len(batch.table))
    values = [
        pub for (key, shots), rows in rows_of.items() for pub in _pubs(circuits[key], shots, rows)
    ]
    if engines.calibration.is_due(calibrated):
        values[:0] = [
            Pub(mitigation.calibration(sorted(calibrated), bit), CALIBRATION_SHOTS)
            for bit in (0, 1)
        ]
    runner = (
        job_runner(engines.connection.backend)
        if engines.connection
        else JobRunner(IBM(None, {}), [], None, Account())
    )
    every = [circuit for each in circuits.values() for circuit in each]
    return Plan(every, _cost(runner, values), _cost(runner, unshifted, shifted))


def _pubs(circuits: Sequence[QuantumCircuit], shots: Sequence[int], rows: int) -> list[Pub]:
    pairs = zip(circuits, shots, strict=True)
    return [Pub(circuit, count, np.empty((rows, 0))) for circuit, count in pairs if rows]


def _cost(runner: JobRunner, *calls: Sequence[Pub]) -> Cost:
    pubs = [pub for call in calls for pub in call]
    jobs = sum(runner.jobs_for(call) for call in calls if call)
    return Cost(sum(pub.rows for pub in pubs), sum(pub.rows * pub.shots for pub in pubs), jobs)
