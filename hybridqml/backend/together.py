"""Running many tasks side by side, so that their circuits reach the backend together.

Each task is a greenlet that pauses when it asks for circuits. Unlike threads they take turns in a
fixed order, so a seed still decides every shot.
"""

from __future__ import annotations

import contextvars
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from itertools import islice
from typing import Any, NamedTuple, TypeVar

from greenlet import getcurrent, greenlet

from hybridqml._progress import progress_bar

Result = TypeVar("Result")

# The most functions under way. Each holds its matrix's decomposition and its circuits while it
# waits.
_AT_ONCE = 128


class _Coroutine(greenlet):
    """One of several that run together."""


class _Request(NamedTuple):
    kind: Hashable
    run: Callable[[Sequence[Any]], list[Any]]
    circuits: Sequence[Any]


def submit(
    kind: Hashable, run: Callable[[Sequence[Any]], list[Result]], circuits: Sequence[Any]
) -> list[Result]:
    """Return `run(circuits)`. In a task, one call serves all requests of this `kind`."""
    task = getcurrent()
    if not isinstance(task, _Coroutine) or task.parent is None:
        return run(circuits)
    return list(task.parent.switch(_Request(kind, run, circuits)))


def together(
    functions: Sequence[Callable[[], Result]], description: str = "Solving", unit: str = "system"
) -> list[Result]:
    """Return each function's result. None may ask for circuits from inside a QNode."""
    results: list[Result] = []
    with progress_bar(description, len(functions), unit) as bar:
        for start in range(0, len(functions), _AT_ONCE):
            results += _in_turns(
                [_Coroutine(each) for each in functions[start : start + _AT_ONCE]], bar
            )
    return results


def _in_turns(tasks: list[_Coroutine], bar: Any) -> list[Any]:
    results: dict[_Coroutine, Any] = {}
    answers: dict[_Coroutine, tuple[Any, ...]] = dict.fromkeys(tasks, ())
    try:
        while answers:
            waiting: dict[Hashable, dict[_Coroutine, _Request]] = defaultdict(dict)
            for task, answer in answers.items():
                if not answer:
                    task.gr_context = contextvars.copy_context()
                results[task] = found = task.switch(*answer)
                if task.dead:
                    bar.update()
                else:
                    waiting[found.kind][task] = found
            answers = {}
            for kind, requests in waiting.items():
                circuits = [circuit for each in requests.values() for circuit in each.circuits]
                outcomes = iter(submit(kind, next(iter(requests.values())).run, circuits))
                for task, request in requests.items():
                    answers[task] = ([*islice(outcomes, len(request.circuits))],)
    finally:
        for task in filter(None, tasks):  # after an error, those that still wait
            task.throw()
    return [results[task] for task in tasks]
