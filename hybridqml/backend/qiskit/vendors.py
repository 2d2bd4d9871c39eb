"""What differs between providers: their limits, and how a job is sent, found and read."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from http import HTTPStatus
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.providers import BackendV2, JobStatus, JobTimeoutError
from qiskit_ibm_runtime import IBMBackend, SamplerV2, exceptions
from qiskit_ibm_runtime.utils.default_session import get_cm_session

from hybridqml._inputs import Array
from hybridqml.backend.qiskit.snapshots import is_simulated, is_snapshot, with_local_noise
from hybridqml.errors import JobError

SHOTS_PER_JOB = 10_000_000  # IBM's limit on circuits times shots

_FINAL = (
    exceptions.RuntimeJobFailureError,
    exceptions.RuntimeJobMaxTimeoutError,
    exceptions.RuntimeJobNotFound,
    exceptions.RuntimeInvalidStateError,
)


class Pub(NamedTuple):
    """A routed circuit, its shots, and any rows of values for its parameters, in their order."""

    circuit: QuantumCircuit
    shots: int
    values: Array | None = None

    @property
    def rows(self) -> int:
        """The number of circuits that it stands for."""
        return 1 if self.values is None else len(self.values)

    def bound(self, row: int) -> QuantumCircuit:
        """Return one of those."""
        if self.values is None:
            return self.circuit
        return self.circuit.assign_parameters(self.values[row])


class Vendor:
    """Any `BackendV2`. Its `run` gets bound circuits, with the same shots for all.

    Attributes:
        mixes_shots: Whether the circuits of one job may differ in their shots.
        refusals: The errors of `submit` after which a job is known not to have been sent.
    """

    mixes_shots = False
    refusals: tuple[type[Exception], ...] = ()

    def __init__(self, device: BackendV2, options: Mapping[str, Any]) -> None:
        self.device, self.options = device, options

    @property
    def max_circuits(self) -> int | None:
        """The most circuits in one job."""
        return self.device.max_circuits

    @property
    def max_shots(self) -> int | None:
        """The most shots of one circuit."""
        if not is_snapshot(self.device):
            with suppress(AttributeError):
                device = self.device
                return getattr(device, "max_shots", None) or device.configuration().max_shots
        return None

    def submit(self, pubs: Sequence[Pub], seed: int, tag: str | None) -> Any:
        """Send a job, and return the provider's object for it."""
        # Qiskit's generic Sampler reads a result without per-shot memory as all zeros.
        runner, options = with_local_noise(self.device, [pub.circuit for pub in pubs])
        own = {} if is_snapshot(self.device) else dict(self.options)
        circuits = [pub.bound(row) for pub in pubs for row in range(pub.rows)]
        return runner.run(circuits, shots=pubs[0].shots, **options | {"seed_simulator": seed} | own)

    def counts_in(self, result: Any, pubs: Sequence[Pub]) -> list[dict[str, int]]:
        """Return the counts of each row of each PUB."""
        return [dict(result.get_counts(index)) for index in range(sum(pub.rows for pub in pubs))]

    def retrieve(self, job_id: str) -> Any:
        """Return a job that another process sent, or `None` if it ended with that process."""
        if is_simulated(self.device):
            return None
        if not hasattr(self.device, "retrieve_job"):
            raise JobError(f"{self.device.name} has no retrieve_job, so it cannot be collected")
        return self.device.retrieve_job(job_id)

    def tagged(self, tag: str) -> list[Any] | None:
        """Return the jobs that were sent with this tag, or `None` if there is no telling."""
        return [] if is_simulated(self.device) else None

    def is_lost(self, handle: Any, error: Exception) -> bool:
        """Return whether a job is known to have no result. In doubt, it is not paid for again."""
        if _is_final(error):
            return True
        if handle is None or isinstance(error, OSError | JobTimeoutError):
            return False
        # Vendors raise different exceptions, so ask the job for its status.
        try:
            status = handle.status() if hasattr(handle, "status") else None
        except Exception:
            return False
        return not isinstance(status, JobStatus) or status in (JobStatus.ERROR, JobStatus.CANCELLED)


class IBM(Vendor):
    """IBM's Sampler, which takes PUBs as they are."""

    mixes_shots = True
    refusals = (exceptions.IBMInputValueError,)  # from the Sampler's own checks
    max_shots = max_circuits = None  # IBM lists limits that it does not enforce

    def submit(self, pubs: Sequence[Pub], seed: int, tag: str | None) -> Any:
        """Send a job, within any open batch or session on this device."""
        batch = get_cm_session()
        sampler = SamplerV2(batch if batch and batch.backend() == self.device.name else self.device)
        if self.options:
            sampler.options.update(**self.options)
        if tag:
            environment = sampler.options.environment
            environment.job_tags = [*(environment.job_tags or []), tag]
        return sampler.run([(pub.circuit, pub.values, pub.shots) for pub in pubs])

    def counts_in(self, result: Any, pubs: Sequence[Pub]) -> list[dict[str, int]]:
        """Return the counts of each row of each PUB."""
        if result is None or len(result) != len(pubs):  # the runtime gives None for an empty body
            raise JobError(f"it returned {len(result or [])} of {len(pubs)} results")
        found = []
        for each in result:
            bits = each.join_data()
            for shots in bits.array.reshape(-1, *bits.array.shape[-2:]):
                strings, counts = np.unique(
                    shots.copy().view(f"V{shots.shape[1]}"), return_counts=True
                )
                keys = (f"{int.from_bytes(bytes(s)):0{bits.num_bits}b}" for s in strings)
                found.append(dict(zip(keys, counts.tolist(), strict=True)))
        return found

    def retrieve(self, job_id: str) -> Any:
        """Return a job that another process sent."""
        return self.device.service.job(job_id)

    def tagged(self, tag: str) -> list[Any] | None:
        """Return the jobs that were sent with this tag."""
        search = getattr(self.device.service, "jobs", None)
        return search and list(search(job_tags=[tag]))

    def is_lost(self, handle: Any, error: Exception) -> bool:
        """Return whether a job is known to have no result."""
        return _is_final(error)


def vendor_of(device: BackendV2, options: Mapping[str, Any]) -> Vendor:
    """Return the way to reach a device."""
    return (IBM if isinstance(device, IBMBackend) else Vendor)(device, options)


def _is_final(error: Exception) -> bool:
    return isinstance(error, _FINAL) or getattr(error, "status_code", None) == HTTPStatus.NOT_FOUND
