"""The user's choice of where circuits run."""

from __future__ import annotations

import copy
import multiprocessing
import os
from collections.abc import Callable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from qiskit.providers import BackendV2
from qiskit_aer.noise import NoiseModel
from qiskit_ibm_runtime import IBMBackend, SamplerOptions
from qiskit_ibm_runtime.options.utils import Unset

from hybridqml._inputs import takes_one_argument, whole_number
from hybridqml._locks import process_lock
from hybridqml.backend.qiskit.jobs import Account, Job, JobRunner
from hybridqml.backend.qiskit.journal import Journal
from hybridqml.backend.qiskit.noise import check_noise_model
from hybridqml.backend.qiskit.simulator import MAX_QUBITS
from hybridqml.backend.qiskit.snapshots import is_simulated, is_snapshot
from hybridqml.backend.qiskit.vendors import vendor_of
from hybridqml.errors import InputError, LimitError

AER = "qiskit.aer"
IDEAL = (AER, "hybridqml.aer", "hybridqml.qubit", "lightning.qubit", "default.qubit")

_MAX_SHOTS = 10**15


class Spent(NamedTuple):
    """Circuits and their shots. The difference of two is what ran between them."""

    circuits: int = 0
    shots: int = 0

    def __sub__(self, earlier: Spent) -> Spent:
        return Spent(self.circuits - earlier.circuits, self.shots - earlier.shots)


class Backend:
    """Where circuits run, and how they are sampled.

    Two backends with the same seed give the same results for the same sequence of calls.
    Successive calls on one backend draw fresh shots.

    A worker process has only a copy, so its jobs are not listed here. There, `max_shots` or a
    `before_job` that keeps a count raises a `JobError` before anything is sent. Any other
    `before_job` gives a warning, because a count in an imported module cannot be seen. Use threads
    instead, as with `joblib.parallel_config("threading")`.

    Args:
        device: A PennyLane device name, a function from a wire count to a PennyLane device, or a
            Qiskit backend, which needs `shots`. The last two always run the full circuits.
        shots: Shots per circuit, or `None` for exact probabilities.
        seed: Seeds every shot. `None` takes a seed from the operating system.
        noise_model: A Qiskit Aer `NoiseModel`. It needs `shots` and the `qiskit.aer` device.
        max_qubits: The widest state to simulate. A state takes 16 · 2^qubits bytes. Noise needs
            a density matrix, which halves the limit.
        mitigate: On a Qiskit backend, correct for read-out errors and gate noise. That doubles the
            circuits of a job, and adds two. Gate noise is not corrected if fewer than 35% of a
            circuit's shots would be free of errors. Corrections come from counts alone, and the
            device's published errors never scale a result.
        before_job: Called with each `Job` before it is sent to a Qiskit backend. If it returns
            `False`, nothing is sent and a `JobError` is raised.
        sampler_options: For IBM's Sampler, such as `{"twirling": {"enable_gates": True}}`. A
            snapshot checks them and runs without. Any other Qiskit backend gets them in its `run`.
        journal: A folder for each job's id and counts. A new process that repeats the calls reads
            or collects those jobs, and does not pay for them again.
        max_shots: Raise a `JobError` in place of the job that would pass so many shots in all.

    Attributes:
        jobs: Every `Job` that was sent, with its id and its counts. A copy, such as one that
            scikit-learn's `clone` makes, shares this list, `before_job`, `max_shots` and the
            journal with the original. To have an interrupted job sent anew, remove it from here.
        spent: The `circuits` and `shots` so far, backward passes included. Subtract an earlier
            value to count a stretch of code. A PCA and a race run on copies, and report their own.

    Examples:
        >>> import hybridqml as hq
        >>> hq.Backend(shots=20_000, seed=0)
        Backend('qiskit.aer', shots=20000, seed=0)
    """

    def __init__(
        self,
        device: str | Callable[[int], Any] | BackendV2 = AER,
        *,
        shots: int | None = None,
        seed: int | None = None,
        noise_model: NoiseModel | None = None,
        max_qubits: int = MAX_QUBITS,
        mitigate: bool = True,
        before_job: Callable[[Job], object] | None = None,
        sampler_options: Mapping[str, Any] | SamplerOptions | None = None,
        journal: str | Path | None = None,
        max_shots: int | None = None,
    ) -> None:
        self.device = device
        self.shots = None if shots is None else whole_number(shots, "shots")
        self.seed = None if seed is None else whole_number(seed, "seed", minimum=0)
        self.noise_model = noise_model
        self.max_qubits = whole_number(max_qubits, "max_qubits")
        self.mitigate, self.before_job = bool(mitigate), before_job
        self.jobs: list[Job] = []
        self.spent = Spent()
        self.sampler_options = _checked_options(device, sampler_options)
        self._streams = self._children = 0
        self._process = os.getpid()  # where the user's own `before_job` is
        if before_job is not None and not takes_one_argument(before_job):
            raise InputError("before_job must be a function of one argument, such as print.")
        if (self.shots or 0) > _MAX_SHOTS:
            raise LimitError(f"shots is past the limit of {_MAX_SHOTS:.0e}. Use shots=None.")
        self._check_device()
        if noise_model is not None:
            self._check_noise_model()
        if (journal, max_shots) != (None, None) and not isinstance(device, BackendV2):
            raise InputError(
                "journal and max_shots are for the jobs of a Qiskit backend. Pass one."
            )
        self._account = Account()
        self.max_shots = max_shots
        self._account.journal = None if journal is None else Journal(journal)

    @property
    def max_shots(self) -> int | None:
        """The most shots to send in all. Set it anew to go on after it has stopped a run."""
        return self._account.max_shots

    @max_shots.setter
    def max_shots(self, shots: int | None) -> None:
        self._account.max_shots = None if shots is None else whole_number(shots, "max_shots")

    def __getstate__(self) -> dict[str, Any]:
        state = dict(vars(self))
        if not self._has_budget:  # equal backends then hash alike in every process
            del state["_process"]
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        Backend.__init__(self)  # for what an older pickle lacks
        vars(self).update(state)
        if multiprocessing.parent_process() is None:  # it was saved, and not sent to a worker
            self._process = os.getpid()

    def __deepcopy__(self, memo: dict[int, Any]) -> Backend:
        # Copies spend from the same account with the provider, so they share the device, budget and
        # jobs.
        twin = memo[id(self)] = copy.copy(self)
        shared = {"jobs", "before_job", "_account"}
        if isinstance(self.device, BackendV2):
            shared.add("device")
        for name in vars(self).keys() - shared:
            setattr(twin, name, copy.deepcopy(getattr(self, name), memo))
        return twin

    def __repr__(self) -> str:
        noise = "" if self.noise_model is None else ", noise_model=..."
        return f"Backend({self.device!r}, shots={self.shots}, seed={self.seed}{noise})"

    def spawn(self, n: int) -> list[Backend]:
        """Return `n` backends like this one whose shots are independent, one for each worker.

        Plain copies of a seeded backend all draw the same shots. As with NumPy's generators, the
        children follow from the seed, each call gives new ones, and the parent's shots stay as
        they would have been. Each child has its own `jobs`, and shares `before_job`, `max_shots`
        and the journal.

        Examples:
            >>> import hybridqml as hq
            >>> len({child.seed for child in hq.Backend(shots=100, seed=0).spawn(4)})
            4
        """
        n = whole_number(n, "n", minimum=0)
        with process_lock("streams"):
            first, self._children = self._children, self._children + n
        children = []
        for sequence in np.random.SeedSequence(self.seed, n_children_spawned=first).spawn(n):
            seed = int(sequence.generate_state(1, np.uint64)[0]) >> 1
            children.append(with_seed(self, None if self.seed is None else seed))
            children[-1].jobs = []
        return children

    @property
    def _has_budget(self) -> bool:
        """Whether `before_job` or `max_shots` can stop a job."""
        return self.before_job is not None or self._account.max_shots is not None

    def _check_device(self) -> None:
        if isinstance(self.device, str):
            if self.device not in qml.plugin_devices:
                raise InputError(
                    f"No PennyLane device is named {self.device!r}. Install its plugin, "
                    f"or use one of {', '.join(IDEAL)}."
                )
        elif isinstance(self.device, BackendV2):
            if self.shots is None:
                raise InputError("A Qiskit backend can only sample. Pass shots=20_000.")
        elif not takes_one_argument(self.device):
            raise InputError(
                "device must be a Qiskit backend, a name or a function from a wire count to a "
                "device, such as lambda wires: qml.device('default.qubit', wires=wires)."
            )

    def _check_noise_model(self) -> None:
        check_noise_model(self.noise_model)
        if self.device != AER:
            raise InputError(f"A noise_model runs only on device={AER!r}. Use that device.")
        if self.shots is None:
            raise InputError("A noise_model is sampled, so it needs shots. Pass shots=20_000.")


def _checked_options(device: Any, options: Any) -> dict[str, Any]:
    """Return a copy of the Sampler's options, as a dictionary of those that are set."""
    if options is None:
        return {}
    if not isinstance(device, BackendV2):
        raise InputError("sampler_options are for a Qiskit backend. Pass one, or leave them out.")
    if isinstance(options, SamplerOptions):
        options = _without_unset(asdict(options))
    if not isinstance(options, Mapping):
        raise InputError("sampler_options must be a dictionary, or IBM's SamplerOptions.")
    if {"shots", "default_shots"} & set(options):
        raise InputError("sampler_options cannot set the shots. Pass Backend(shots=...).")
    if isinstance(device, IBMBackend) or is_snapshot(device):
        try:
            SamplerOptions().update(**options)
        except (TypeError, ValueError) as error:
            raise InputError(f"IBM's Sampler does not take these options: {error}") from error
    return copy.deepcopy(dict(options))


def _without_unset(options: dict[str, Any]) -> dict[str, Any]:
    nested = {k: _without_unset(v) if isinstance(v, dict) else v for k, v in options.items()}
    return {key: value for key, value in nested.items() if value is not Unset and value != {}}


def check_backend(backend: Backend | None) -> Backend:
    """Return the user's backend, or the default one."""
    if backend is None:
        return Backend()
    if not isinstance(backend, Backend):
        raise InputError(
            f"backend must be a hybridqml.Backend, not {backend!r}. "
            "Wrap a device name as Backend(name)."
        )
    return backend


def with_seed(backend: Backend, seed: int | None) -> Backend:
    """Return a copy whose shots start anew from this seed, and which has spent nothing."""
    fresh = copy.copy(backend)
    fresh.seed, fresh._streams, fresh._children = seed, 0, 0
    fresh.spent = Spent()
    return fresh


def next_stream(backend: Backend) -> int:
    """Return the number of a stream of shots that nothing on this backend has used."""
    with process_lock("streams"):
        stream, backend._streams = backend._streams, backend._streams + 1
    return stream


def job_runner(backend: Backend) -> JobRunner:
    """Return what sends a Qiskit backend's jobs."""
    vendor, is_in_a_worker = (
        vendor_of(backend.device, backend.sampler_options),
        backend._process != os.getpid(),
    )
    return JobRunner(vendor, backend.jobs, backend.before_job, backend._account, is_in_a_worker)


def must_stay_here(backend: Backend) -> bool:
    """Return whether its jobs are paid for or vetted, which a copy in a worker cannot track."""
    if not isinstance(backend.device, BackendV2):
        return False
    return backend._has_budget or not is_simulated(backend.device)


def spend(backend: Backend, circuits: int, shots: int) -> None:
    """Add to a backend's `spent`."""
    with process_lock("streams"):
        backend.spent = Spent(backend.spent.circuits + circuits, backend.spent.shots + shots)
