"""Sending circuits to a Qiskit backend, within its limits, and paying for each job once."""

from __future__ import annotations

import pickle
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from http import HTTPStatus
from typing import Any

import joblib
import numpy as np
from qiskit import QuantumCircuit
from qiskit.providers import BackendV2, JobStatus, JobTimeoutError
from qiskit_ibm_runtime import IBMBackend, SamplerV2, exceptions
from qiskit_ibm_runtime.utils.default_session import get_cm_session

from hybridqml._inputs import Array
from hybridqml._progress import while_waiting
from hybridqml.backend.qiskit.export import tally_of
from hybridqml.backend.qiskit.snapshots import is_snapshot, with_local_noise
from hybridqml.errors import JobError, LimitError

_SHOTS_PER_JOB = 10_000_000  # IBM's limit on circuits times shots
_MAX_JOBS = 1000
_FEWEST_RETURNED = 0.9  # of the shots; some vendors round frequencies to counts
_FINAL = (
    exceptions.RuntimeJobFailureError,
    exceptions.RuntimeJobMaxTimeoutError,
    exceptions.RuntimeJobNotFound,
    exceptions.RuntimeInvalidStateError,
)
_KEPT = "Finished jobs are kept in backend.jobs, and the same call goes on from them."
_COLLECTED = "It collects this one too, unless you first remove it from that list."
_ONE_PROCESS = "Use n_jobs=1 or threads, or build a Backend inside each worker."


@dataclass(eq=False)
class Job:
    """A job for a device, as `Backend.jobs` lists it and `before_job` sees it.

    Attributes:
        circuits: The Qiskit circuits, routed and in the device's gates.
        shots: The shots of each.
        id: The provider's id, once it is sent.
        counts: Each circuit's counts, once they are back.
    """

    circuits: list[QuantumCircuit] = field(repr=False)
    shots: int
    id: str | None = None
    counts: list[dict[str, int]] | None = field(default=None, repr=False)
    _handle: Any = field(default=None, repr=False)
    _is_used: bool = field(default=False, repr=False)

    @property
    def two_qubit_gates(self) -> list[int]:
        """The number in each circuit."""
        return [tally_of(circuit).two_qubit_gates for circuit in self.circuits]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_handle": None}


@dataclass(frozen=True)
class Courier:
    """Takes jobs to a device, and notes them in `jobs`. The fields are a `Backend`'s."""

    device: BackendV2
    jobs: list[Job]
    before_job: Callable[[Job], object] | None
    options: Mapping[str, Any]
    is_in_a_worker: bool = False

    def run(self, circuits: list[QuantumCircuit], shots: int, seed: int) -> list[Array]:
        """Return each circuit's frequencies. An attempt that broke off is not sent again."""
        totals = [np.zeros(2**circuit.num_clbits) for circuit in circuits]
        taken: list[Job] = []
        for number, (indices, each) in enumerate(self._batches(len(circuits), shots)):
            job = self._unused([circuits[index] for index in indices], each, taken)
            if job.counts is None:
                self._finish(job, seed + number)
            for index, counts in zip(indices, job.counts or [], strict=True):
                totals[index][[int(bits, 2) for bits in counts]] += list(counts.values())
            taken.append(job)
        for job in taken:
            job._is_used, job._handle = True, None
        return [total / total.sum() for total in totals]

    @property
    def _is_ibm(self) -> bool:
        return isinstance(self.device, IBMBackend)

    def _batches(self, count: int, shots: int) -> Iterator[tuple[list[int], int]]:
        """Yield each job's circuits and shots. Too many shots become repeats of a circuit."""
        most = min(self._max_shots() or shots, shots, _SHOTS_PER_JOB)
        repeats, rest = divmod(shots, most)
        per_job = min(self.device.max_circuits or _SHOTS_PER_JOB, _SHOTS_PER_JOB // most)
        if count * repeats > _MAX_JOBS * per_job:
            raise LimitError(f"This would take over {_MAX_JOBS:,} jobs. Use fewer shots.")
        everything = [*range(count)]
        for indices, each in ((everything * repeats, most), (everything * bool(rest), rest)):
            for start in range(0, len(indices), per_job):
                yield indices[start : start + per_job], each

    def _max_shots(self) -> int | None:
        device = self.device
        if not (self._is_ibm or is_snapshot(device)):  # IBM lists a limit that it does not enforce
            with suppress(AttributeError):
                return getattr(device, "max_shots", None) or device.configuration().max_shots
        return None

    def _unused(self, circuits: list[QuantumCircuit], shots: int, taken: list[Job]) -> Job:
        for job in self.jobs:
            is_live = not job._is_used and job not in taken and (job.counts or job._handle)
            if is_live and job.shots == shots and job.circuits == circuits:
                return job
        return Job(circuits, shots)

    def _ask_permission(self, job: Job) -> None:
        if self.before_job is None:
            return
        before = _state_of(self.before_job) if self.is_in_a_worker else None
        if _is_refusal(self.before_job(job)):
            raise JobError("before_job declined the job, so it was not sent.")
        if not self.is_in_a_worker:
            return
        self.jobs.append(job)  # a budget may count this list
        after = _state_of(self.before_job)
        self.jobs.remove(job)
        if after != before:
            raise JobError(
                "before_job keeps a record, and this worker process has only a copy of it, so each "
                f"worker would spend the whole budget. The job was not sent. {_ONE_PROCESS}"
            )
        warnings.warn(
            "This worker process has only a copy of before_job, and the jobs that it sends are "
            f"missing from the original backend.jobs. {_ONE_PROCESS}",
            stacklevel=1,
        )

    def _finish(self, job: Job, seed: int) -> None:
        if job._handle is None:
            self._ask_permission(job)
        has_ended = False
        try:
            with while_waiting(f"Running {len(job.circuits)} circuits"):
                if job._handle is None:
                    self.jobs.append(job)
                    job._handle = self._submit(job, seed)
                    job.id = job._handle.job_id()
                result = job._handle.result()
            has_ended = True
            job.counts = self._counts_in(result, job)
        except KeyboardInterrupt as interrupt:
            interrupt.add_note(f"Job {job.id} may still be running. {_KEPT}")
            raise
        except Exception as error:
            if has_ended or self._is_lost(job._handle, error):
                job._handle = None
            subject = f"Job {job.id}" if job.id else "Sending a job"
            advice = _KEPT if job._handle is None else f"{_KEPT} {_COLLECTED}"
            raise JobError(f"{subject} failed: {error}. {advice}", job.id) from error

    def _submit(self, job: Job, seed: int) -> Any:
        if not self._is_ibm:
            # Qiskit's generic Sampler reads a result without per-shot memory as all zeros.
            runner, options = with_local_noise(self.device, job.circuits)
            own = {} if is_snapshot(self.device) else dict(self.options)
            settings = options | {"seed_simulator": seed} | own
            return runner.run(job.circuits, shots=job.shots, **settings)
        batch = get_cm_session()
        sampler = SamplerV2(
            mode=batch if batch and batch.backend() == self.device.name else self.device
        )
        if self.options:
            sampler.options.update(**self.options)
        return sampler.run(job.circuits, shots=job.shots)

    def _counts_in(self, result: Any, job: Job) -> list[dict[str, int]]:
        found = [
            dict(
                result[index].join_data().get_counts() if self._is_ibm else result.get_counts(index)
            )
            for index in range(len(job.circuits))
        ]
        fewest = min(sum(counts.values()) for counts in found)
        if fewest < _FEWEST_RETURNED * job.shots:
            raise JobError(f"it returned {fewest:,} of {job.shots:,} shots, so ask for fewer")
        return found

    def _is_lost(self, handle: Any, error: Exception) -> bool:
        """Return whether a job is known to have no result. In doubt, it is not paid for again."""
        if isinstance(error, _FINAL) or getattr(error, "status_code", None) == HTTPStatus.NOT_FOUND:
            return True
        if self._is_ibm or isinstance(error, OSError | JobTimeoutError):
            return False
        # Other vendors have errors of their own, so the job itself must say how it stands.
        try:
            status = handle.status() if hasattr(handle, "status") else None
        except Exception:
            return False
        return not isinstance(status, JobStatus) or status in (JobStatus.ERROR, JobStatus.CANCELLED)


def _state_of(function: Callable[[Job], object]) -> bytes | None:
    """Return a function with all that it holds, as a worker gets it, if it can be pickled."""
    try:
        return pickle.dumps(joblib.wrap_non_picklable_objects(function))
    except (TypeError, RuntimeError, pickle.PicklingError):
        return None


def _is_refusal(answer: Any) -> bool:
    """Return whether it is `False`, or holds one, in Python's, NumPy's or torch's type."""
    if str(getattr(answer, "dtype", "")).endswith("bool"):
        return not answer.all()
    return answer is False
