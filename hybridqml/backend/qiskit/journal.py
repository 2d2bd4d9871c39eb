"""A folder of jobs and routings, from which a new process goes on without paying again.

An entry is a file named `<hash>-<time in ns>-<random>.json`. The hash is of a request's structure:
the device, its options, and the gates, rows and shots. The request's angles are inside, and are
compared within a tolerance, since their last bits depend on the processor. The fields are:

- `version`: 1.
- `numbers`: the request's angles.
- `id`: the provider's id, once the job is sent.
- `counts` and `finished`: each circuit's counts, and the Unix time at which they came back.
- `circuits`: in a routing's entry, the routed circuits as QPY in Base64.

A job's entry is written before the job is sent. Each write replaces a whole file, so a kill leaves
the old one or the new.
"""

from __future__ import annotations

import base64
import hashlib
import io
import itertools
import json
import multiprocessing
import re
import secrets
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit, qpy
from qiskit.circuit import Clbit, ParameterExpression
from qiskit.circuit.classical import expr

from hybridqml._files import make_folder, write_atomically
from hybridqml._inputs import Array
from hybridqml._locks import process_lock
from hybridqml.errors import InputError

_VERSION = 1
_SAME_ANGLE = 1e-5
_ENTRY_NAME = re.compile(r"\w+-\d+-\w+")


class JournalKey(NamedTuple):
    """What identifies an entry: a hash of all that is exact, and the computed numbers."""

    name: str
    numbers: Array

    @classmethod
    def of(cls, facts: Any, circuits: Sequence[QuantumCircuit], *tables: Array) -> JournalKey:
        """Describe some circuits, and any rows of values for them."""
        numbers: list[Array] = [np.ravel(table) for table in tables]
        gates = [list(_gates_of(circuit, numbers)) for circuit in circuits]
        text = json.dumps([facts, gates], sort_keys=True, default=str)
        return cls(hashlib.sha256(text.encode()).hexdigest()[:24], np.concatenate([[], *numbers]))


@dataclass
class Entry:
    """One file. A job's `fields` gain its `id` once it is sent, then `counts` and `finished`."""

    path: Path
    fields: dict[str, Any]

    @property
    def tag(self) -> str:
        """A name by which the provider can find the job, if its id never reached this file."""
        return f"hybridqml-{self.path.stem.rpartition('-')[2]}"

    @property
    def written(self) -> int:
        """When it was first written, in nanoseconds."""
        return int(self.path.stem.split("-")[1])

    def update(self, **fields: Any) -> None:
        """Write it with these fields too."""
        self.fields |= fields
        write_atomically({self.path: json.dumps(self.fields).encode()})


class Journal:
    """Hands out each entry that the folder held at the start, in the order they were written."""

    def __init__(self, folder: str | Path) -> None:
        self._folder = make_folder(folder).resolve()
        self._used: set[str] = set()
        self._list_unused()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        # The run may have added entries since it was pickled, so list them again. A worker does
        # not, because it would take the results of other workers.
        if multiprocessing.parent_process() is None:
            self._list_unused()

    def _list_unused(self) -> None:
        self._unused: dict[str, dict[Path, Array | None]] = {}
        for path in sorted(self._folder.glob("*-*-*.json")):
            if _ENTRY_NAME.fullmatch(path.stem) and path.name not in self._used:
                self._unused.setdefault(path.name.partition("-")[0], {})[path] = None

    def find(self, request: JournalKey, take: bool = False) -> Entry | None:
        """Return the first entry for this request. One that is taken is not found again."""
        with process_lock("journal"):
            candidates = self._unused.get(request.name, {})
            for path in filter(Path.exists, candidates):
                if (numbers := candidates[path]) is None:
                    numbers = candidates[path] = np.array(_read(path)["numbers"])
                if np.allclose(numbers, request.numbers, rtol=0, atol=_SAME_ANGLE):
                    if take:
                        del candidates[path]
                        self._used.add(path.name)
                    return Entry(path, _read(path))
        return None

    def add(self, request: JournalKey) -> Entry:
        """Write the entry of a new job."""
        entry = self._write(request)
        self._used.add(entry.path.name)
        return entry

    def _write(self, request: JournalKey, **fields: Any) -> Entry:
        name = f"{request.name}-{time.time_ns():020}-{secrets.token_hex(7)}.json"
        entry = Entry(make_folder(self._folder) / name, {"version": _VERSION})
        entry.update(numbers=request.numbers.round(7).tolist(), **fields)
        return entry

    def routed(
        self, request: JournalKey, route: Callable[[], list[QuantumCircuit]]
    ) -> list[QuantumCircuit]:
        """Return circuits as they were first routed. A new calibration would move them."""
        if entry := self.find(request):
            with process_lock("journal"), warnings.catch_warnings():
                # Routing drops angles that have no effect, and we need only the others' indices.
                warnings.filterwarnings("ignore", "The ParameterVector")
                return list(qpy.load(io.BytesIO(base64.b64decode(entry.fields["circuits"]))))
        qpy.dump(circuits := route(), buffer := io.BytesIO())
        entry = self._write(request, circuits=base64.b64encode(buffer.getvalue()).decode())
        self._unused.setdefault(request.name, {})[entry.path] = request.numbers
        return circuits


def _read(path: Path) -> dict[str, Any]:
    try:
        fields = json.loads(path.read_bytes())
        version, _ = fields["version"], fields["numbers"]
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{path} is no entry of a journal. Restore it, or delete it and its job is sent again."
        ) from error
    if version != _VERSION:
        raise InputError(f"{path} has format version {version}. Upgrade hybridqml to read it.")
    return dict(fields)


def _truth_table(condition: Any, bits: Sequence[Clbit]) -> list[bool]:
    """Return when a condition holds. Its form follows PennyLane's random ids of measurements."""

    def holds(part: Any, values: dict[Clbit, bool]) -> bool:
        if isinstance(part, tuple):
            return bool(values[part[0]] == part[1])
        if isinstance(part, expr.Var):
            return values[part.var]
        if isinstance(part, expr.Unary):  # a shape's conditions have only not, and, or
            return not holds(part.operand, values)
        combine = all if part.op is expr.Binary.Op.LOGIC_AND else any
        return combine(holds(side, values) for side in (part.left, part.right))

    patterns = itertools.product((False, True), repeat=len(bits))
    return [holds(condition, dict(zip(bits, each, strict=True))) for each in patterns]


def _gates_of(
    circuit: QuantumCircuit, numbers: list[Array], trial: dict[Any, float] | None = None
) -> Iterator[Any]:
    """Yield each gate's name and bits, and add its parameters, at `trial` values, to `numbers`."""
    trial = trial or {each: np.sqrt(2 + index) for index, each in enumerate(circuit.parameters)}
    for step in circuit.data:
        clbits = sorted(step.clbits, key=lambda bit: circuit.find_bit(bit).index)
        yield step.name, [circuit.find_bit(bit).index for bit in (*step.qubits, *clbits)]
        for value in step.params:
            if isinstance(value, QuantumCircuit):
                yield _truth_table(step.operation.condition, clbits)
                yield list(_gates_of(value, numbers, trial))
            elif isinstance(value, ParameterExpression):
                bound = value.bind({each: trial[each] for each in value.parameters})
                numbers.append(np.array([float(bound)]))
            else:
                array = np.ravel(value)
                numbers += [array.real, array.imag] if np.iscomplexobj(array) else [array]
