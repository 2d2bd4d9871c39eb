"""All that is wrong with a file, and the options that get past it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from hybridqml.errors import InputError
from hybridqml.tables.options import ReadOptions

_NAMED = 6
# Up to this many faults of one kind get a line each.
_APART = 3

Result = TypeVar("Result")


@dataclass(frozen=True)
class Fault:
    """Something wrong with a file, and the values of the options that get past it, if any do.

    Attributes:
        kind: What it has in common with the like problems of other columns.
        is_toss_up: The fix lets reading go on, but may be wrong, so no command offers it.
    """

    text: str
    fix: dict[str, Any] = field(default_factory=dict)
    kind: str = ""
    column: str = ""
    is_toss_up: bool = False


class TableError(InputError):
    """One or more problems of a file."""

    def __init__(self, *problems: Fault) -> None:
        kinds: dict[str, list[Fault]] = {}
        for problem in problems:
            kinds.setdefault(problem.kind or problem.text, []).append(problem)
        self.lines = lines = [line for like in kinds.values() for line in _as_lines(like)]
        heading = [f"There are {len(lines):,} problems."] if len(lines) > 1 else []
        super().__init__("\n- ".join([*heading, *lines]))
        self.problems = problems


def _as_lines(like: Sequence[Fault]) -> list[str]:
    if len(like) <= _APART:
        return [problem.text for problem in like]
    others = listed(problem.column for problem in like[1:])
    return [f"{like[0].text} Likewise in {len(like) - 1:,} more columns: {others}."]


def listed(names: Iterable[object], most: int = _NAMED) -> str:
    """Return the first few names, quoted."""
    quoted = [repr(name) for name in names]
    if len(quoted) > most:
        quoted = [*quoted[:most], "…"]
    return ", ".join(quoted)


def doubt(text: str, **likeliest: Any) -> TableError:
    """Return the error for a file that reads two ways, with the `ReadOptions` of the likelier."""
    return TableError(Fault(text, likeliest))


def read_past_doubts(
    read: Callable[[ReadOptions], Result], options: ReadOptions
) -> tuple[Result, list[Fault]]:
    """Take the likelier reading at each doubt, so that the problems behind it show too."""
    problems: list[Fault] = []
    while True:
        try:
            return read(options), problems
        except TableError as error:
            (problem,) = error.problems
            if (settled := replace(options, **problem.fix)) == options:
                raise TableError(*problems, Fault(problem.text)) from error
            problems.append(Fault(problem.text) if problem.is_toss_up else problem)
            options = settled
        except InputError as error:
            raise TableError(*problems, Fault(str(error))) from error
