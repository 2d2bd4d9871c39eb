"""Sending circuits to a Qiskit backend, within its limits, and paying for each job once."""

from __future__ import annotations

import math
import pickle
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, overload

import joblib
import numpy as np
from qiskit import QuantumCircuit

from hybridqml._progress import while_waiting
from hybridqml.backend.qiskit.export import tally_of
from hybridqml.backend.qiskit.journal import Entry, Journal, JournalKey
from hybridqml.backend.qiskit.vendors import SHOTS_PER_JOB, Pub, Vendor
from hybridqml.errors import JobError, LimitError

_MAX_JOBS = 1000
# A job must return at least this share of its shots. Some vendors round frequencies to counts.
_FEWEST_RETURNED = 0.9
_KEPT = "Finished jobs are kept in backend.jobs, and the same call goes on from them."
_COLLECTED = "It collects this one too, unless you first remove it from that list."
_ONE_PROCESS = "Use n_jobs=1 or threads, or build a Backend inside each worker."

Counts = dict[str, int]


class _BoundCircuits(Sequence[QuantumCircuit]):
    """Every row of some PUBs, each bound only when it is asked for."""

    def __init__(self, pubs: Sequence[Pub]) -> None:
        self._rows = [(pub, row) for pub in pubs for row in range(pub.rows)]

    def __len__(self) -> int:
        return len(self._rows)

    @overload
    def __getitem__(self, index: int) -> QuantumCircuit: ...
    @overload
    def __getitem__(self, index: slice) -> list[QuantumCircuit]: ...
    def __getitem__(self, index: int | slice) -> Any:
        if isinstance(index, slice):
            return [pub.bound(row) for pub, row in self._rows[index]]
        return Pub.bound(*self._rows[index])


@dataclass(eq=False)
class Job:
    """A job for a device, as `Backend.jobs` lists it and `before_job` sees it.

    Attributes:
        circuits: The Qiskit circuits, routed and in the device's gates, one for each row of angles.
        shots: The shots of each, or the most if they differ.
        id: The provider's id, once it is sent.
        counts: Each circuit's counts, once they are back.
    """

    circuits: Sequence[QuantumCircuit] = field(repr=False)
    shots: int
    id: str | None = None
    counts: list[Counts] | None = field(default=None, repr=False)
    _handle: Any = field(default=None, repr=False)
    _is_used: bool = field(default=False, repr=False)
    _pubs: Sequence[Pub] = field(default=(), repr=False)
    _entry: Entry | None = field(default=None, repr=False)
    _finished: float = field(default=0.0, repr=False)

    @classmethod
    def _of(cls, pubs: Sequence[Pub]) -> Job:
        is_bound = all(pub.values is None for pub in pubs)
        circuits = [pub.circuit for pub in pubs] if is_bound else _BoundCircuits(pubs)
        return cls(circuits, max(pub.shots for pub in pubs), _pubs=pubs)

    @property
    def total_shots(self) -> int:
        """The shots of all its circuits."""
        return sum(pub.rows * pub.shots for pub in _pubs_of(self))

    @property
    def two_qubit_gates(self) -> list[int]:
        """The number in each circuit."""
        counts = ([tally_of(pub.circuit).two_qubit_gates] * pub.rows for pub in _pubs_of(self))
        return [count for each in counts for count in each]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_handle": None}


@dataclass
class Account:
    """What all copies of a `Backend` share: its limit, the shots sent so far, and its journal."""

    max_shots: int | None = None
    journal: Journal | None = None
    shots_sent: int = 0


class Results(NamedTuple):
    """The counts of each row of each PUB, and the time at which the first of them came back."""

    counts: list[list[Counts]]
    finished: float


class _Piece(NamedTuple):
    """Some rows and shots of the PUB at `index`, from row `start` on."""

    index_: int
    start: int
    pub: Pub


@dataclass(frozen=True)
class JobRunner:
    """Runs PUBs as jobs on a device, and notes them in `jobs`. The fields are a `Backend`'s.

    Attributes:
        context: PUBs that are not sent, but tell these jobs from equal ones in the journal.
    """

    vendor: Vendor
    jobs: list[Job]
    before_job: Callable[[Job], object] | None
    account: Account
    is_in_a_worker: bool = False
    context: Sequence[Pub] = ()

    def run(self, pubs: Sequence[Pub], seed: int) -> Results:
        """Return the counts. An attempt that broke off is not sent again."""
        totals: list[list[Counts]] = [[{} for _ in range(pub.rows)] for pub in pubs]
        taken: list[Job] = []
        for number, pieces in enumerate(self._split(pubs)):
            own = [piece.pub for piece in pieces]
            job = self._unused(own, taken) or self._from_journal(own) or Job._of(own)
            if job.counts is None:
                self._finish(job, seed + number)
            found = iter(job.counts or [])
            for index, start, pub in pieces:
                for total in totals[index][start : start + pub.rows]:
                    for bits, count in next(found).items():
                        total[bits] = total.get(bits, 0) + count
            taken.append(job)
        for job in taken:
            job._is_used, job._handle, job._entry = True, None, None
        return Results(totals, taken[0]._finished)

    def jobs_for(self, pubs: Sequence[Pub]) -> int:
        """Return how many jobs these would take."""
        return len(self._split(pubs))

    def first_sent(self, pubs: Sequence[Pub]) -> float:
        """Return when an earlier process began on these, or infinity if none did.

        An attempt of this process that broke off comes before all those, at 0.
        """
        first, journal = [piece.pub for piece in self._split(pubs)[0]], self.account.journal
        if self._unused(first, []):
            return 0
        entry = journal.find(self._request(first)) if journal else None
        return entry.written if entry else math.inf

    def routed(
        self,
        facts: Any,
        circuits: Sequence[QuantumCircuit],
        route: Callable[[], list[QuantumCircuit]],
    ) -> list[QuantumCircuit]:
        """Return `route()`, or what the journal says that it gave for these circuits before."""
        if self.account.journal is None:
            return route()
        request = JournalKey.of(["routing", self.vendor.device.name, facts], circuits)
        return self.account.journal.routed(request, route)

    def _split(self, pubs: Sequence[Pub]) -> list[list[_Piece]]:
        """Return each job's pieces."""
        most_rows = self.vendor.max_circuits or SHOTS_PER_JOB
        jobs: list[list[_Piece]] = []
        rows = shots = 0
        for index, pub in self._within_max_shots(pubs):
            start = 0
            while start < pub.rows:
                room = min(most_rows - rows, (SHOTS_PER_JOB - shots) // pub.shots)
                if not (jobs and room and self._may_join(jobs[-1], pub)):
                    jobs, rows, shots = [*jobs, []], 0, 0
                    room = min(most_rows, SHOTS_PER_JOB // pub.shots)
                if len(jobs) > _MAX_JOBS:
                    raise LimitError(f"This would take over {_MAX_JOBS:,} jobs. Use fewer shots.")
                values = None if pub.values is None else pub.values[start : start + room]
                jobs[-1].append(_Piece(index, start, part := pub._replace(values=values)))
                start, rows, shots = (
                    start + part.rows,
                    rows + part.rows,
                    shots + part.rows * pub.shots,
                )
        return jobs

    def _may_join(self, job: list[_Piece], pub: Pub) -> bool:
        return self.vendor.mixes_shots or job[0].pub.shots == pub.shots

    def _within_max_shots(self, pubs: Sequence[Pub]) -> Iterator[tuple[int, Pub]]:
        """Yield the PUBs, most shots first. Too many shots become repeats of a circuit."""
        most = min(self.vendor.max_shots or SHOTS_PER_JOB, SHOTS_PER_JOB)
        for repeat in range(max(pub.shots for pub in pubs) // most):
            whole = (index for index, pub in enumerate(pubs) if pub.shots // most > repeat)
            yield from ((index, pubs[index]._replace(shots=most)) for index in whole)
        rests = [(i, pub._replace(shots=pub.shots % most)) for i, pub in enumerate(pubs)]
        yield from sorted(
            (each for each in rests if each[1].shots), key=lambda each: -each[1].shots
        )

    def _unused(self, pubs: Sequence[Pub], taken: list[Job]) -> Job | None:
        for job in self.jobs:
            is_live = (
                not job._is_used and job not in taken and (job.counts or job._handle or job._entry)
            )
            if is_live and _are_equal(_pubs_of(job), pubs):
                return job
        return None

    def _request(self, pubs: Sequence[Pub]) -> JournalKey:
        pubs = [*self.context, *pubs]
        facts = [self.vendor.device.name, self.vendor.options, [(p.shots, p.rows) for p in pubs]]
        if self.context:
            facts.append(len(self.context))
        tables = (pub.values for pub in pubs if pub.values is not None)
        return JournalKey.of(facts, [pub.circuit for pub in pubs], *tables)

    def _from_journal(self, pubs: Sequence[Pub]) -> Job | None:
        """Return the job that an earlier process sent, or was about to."""
        journal = self.account.journal
        if not (entry := journal and journal.find(self._request(pubs), take=True)):
            return None
        job, fields = Job._of(pubs), entry.fields
        job._entry, job.id, job.counts = entry, fields.get("id"), fields.get("counts")
        job._finished = fields.get("finished", 0.0)
        self.jobs.append(job)
        self.account.shots_sent += job.total_shots
        return job

    def _require_budget(self, job: Job) -> None:
        limit, sent = self.account.max_shots, self.account.shots_sent
        if limit is not None and self.is_in_a_worker:
            raise JobError(
                "This worker process has only a copy of the count for max_shots, so each worker "
                f"would spend them all. The job was not sent. {_ONE_PROCESS}"
            )
        if limit is not None and sent + job.total_shots > limit:
            raise JobError(
                f"The next job has {job.total_shots:,} shots, and {sent:,} of max_shots={limit:,} "
                "are spent, so it was not sent. Raise backend.max_shots, or use fewer shots."
            )

    def _ask_permission(self, job: Job) -> None:
        if self.before_job is None:
            return
        before = _state_of(self.before_job) if self.is_in_a_worker else None
        if _is_refusal(self.before_job(job)):
            raise JobError("before_job declined the job, so it was not sent.")
        if not self.is_in_a_worker:
            return
        # The user's `before_job` may count this list to keep a budget.
        self.jobs.append(job)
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
        if job._handle is None and job._entry is not None:
            self._retrieve(job)
        if job._handle is None:
            self._require_budget(job)
            self._ask_permission(job)
        has_ended, pubs = False, _pubs_of(job)
        try:
            if job._handle is None:
                self._send(job, seed)
            with while_waiting(f"Job {job.id}, {len(job.circuits):,} circuits", _state_reader(job)):
                result = job._handle.result()
            has_ended = True
            job.counts, job._finished = (
                _checked(self.vendor.counts_in(result, pubs), pubs),
                time.time(),
            )
        except KeyboardInterrupt as interrupt:
            interrupt.add_note(f"Job {job.id} may still be running. {_KEPT}")
            raise
        except Exception as error:
            if has_ended or self.vendor.is_lost(job._handle, error):
                _forget(job)
            subject = f"Job {job.id}" if job.id else "Sending a job"
            advice = _KEPT if job._handle is None else f"{_KEPT} {_COLLECTED}"
            raise JobError(f"{subject} failed: {error}. {advice}", job.id) from error
        if job._entry is not None:
            job._entry.update(counts=job.counts, finished=job._finished)

    def _send(self, job: Job, seed: int) -> None:
        """The entry is written first, so that a kill during the call leaves a trace of the job."""
        if self.account.journal is not None:
            job._entry = self.account.journal.add(self._request(job._pubs))
        self.jobs.append(job)
        self.account.shots_sent += job.total_shots
        try:
            tag = job._entry.tag if job._entry else None
            job._handle = self.vendor.submit(job._pubs, seed, tag)
        except self.vendor.refusals:
            self._withdraw(job)
            raise
        job.id = job._handle.job_id()
        if job._entry is not None:
            job._entry.update(id=job.id)

    def _retrieve(self, job: Job) -> None:
        """Ask the provider for a job of the journal. If it has none, the job is to be sent anew."""
        entry: Any = job._entry
        try:
            found = [self.vendor.retrieve(job.id)] if job.id else self.vendor.tagged(entry.tag)
        except Exception as error:
            if not self.vendor.is_lost(None, error):
                raise JobError(
                    f"Job {job.id or entry.tag} is in the journal, but cannot be found: {error}. "
                    f"Try again, or delete {entry.path} in a new run to send it anew.",
                    job.id,
                ) from error
            found = []
        if found is None:
            warnings.warn(
                f"A run stopped while it sent a job to {self.vendor.device.name}, before it had an "
                "id. The job is sent again. If the provider lists it twice, cancel the first.",
                stacklevel=1,
            )
        if found and found[0] is not None:
            job._handle, job.id = found[0], found[0].job_id()
            entry.update(id=job.id)
            return
        self._withdraw(job)

    def _withdraw(self, job: Job) -> None:
        """Take a job that the provider does not have off the list, the journal and the budget."""
        _forget(job)
        self.jobs.remove(job)
        self.account.shots_sent -= job.total_shots


def _pubs_of(job: Job) -> Sequence[Pub]:
    """A job from an older pickle has only its circuits."""
    return job._pubs or [Pub(circuit, job.shots) for circuit in job.circuits]


def _are_equal(first: Sequence[Pub], second: Sequence[Pub]) -> bool:
    return len(first) == len(second) and all(
        a.shots == b.shots and np.array_equal(a.values, b.values) and a.circuit == b.circuit  # type: ignore[arg-type]
        for a, b in zip(first, second, strict=True)
    )


def _checked(counts: list[Counts], pubs: Sequence[Pub]) -> list[Counts]:
    wanted = (pub.shots for pub in pubs for _ in range(pub.rows))
    for each, shots in zip(counts, wanted, strict=True):
        if (returned := sum(each.values())) < _FEWEST_RETURNED * shots:
            raise JobError(f"it returned {returned:,} of {shots:,} shots, so ask for fewer")
    return [{bits: int(count) for bits, count in each.items()} for each in counts]


def _forget(job: Job) -> None:
    """Let a job without a result be sent again, by this process or the next."""
    if job._entry is not None:
        job._entry.path.unlink(missing_ok=True)
    job._handle = job._entry = None


def _state_reader(job: Job) -> Callable[[], str]:
    def state() -> str:
        status = job._handle.status()
        return str(getattr(status, "name", status)).lower()

    return state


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
