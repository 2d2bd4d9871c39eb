"""The library's errors and warnings, in the terms of the command that was run."""

from __future__ import annotations

import shlex
from collections.abc import Collection, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

from hybridqml.cli.output import say
from hybridqml.errors import Argument, Message

_RENAMED = {"n_components": "components", "n_jobs": "jobs"}
_PYTHON_ONLY = ("max_qubits",)


def report(
    kind: str, error: Exception | str, words: Sequence[str], options: Collection[str]
) -> None:
    """Write an error or a warning. `words` are the command's own, and `options` all that it has."""
    text = error if isinstance(error, str) else next(iter(error.args), "")
    spelled = text.spelled(partial(_spell, options)) if isinstance(text, Message) else error
    say(f"{kind}: {spelled}")
    problems = getattr(error, "problems", ())
    if problems and all(each.fix and not _overrules(words, each.fix) for each in problems):
        say(
            "This command gets past " + ("them:" if len(getattr(error, "lines", ())) > 1 else "it:")
        )
        say(shlex.join(["hybridqml", *_corrected(words, problems)]))


def _overrules(words: Sequence[str], fix: dict[str, Any]) -> bool:
    """Return whether a fix would replace a choice of the user's. Lists and skipped rows add up."""
    given = dict(pairwise(part for word in words for part in word.split("=", 1)))
    replaced = (
        _option(name, value)
        for name, value in fix.items()
        if name != "skip_rows" and not isinstance(value, list | bool)
    )
    return any(given.get(option, value) != value for option, value in replaced)


def _corrected(words: Sequence[str], problems: Sequence[Any]) -> list[str]:
    """Add each fix once. Of an option that is given twice, the later value counts."""
    fixes = (pair for problem in problems for pair in problem.fix.items())
    each = (
        (name, v) for name, value in fixes for v in (value if isinstance(value, list) else [value])
    )
    added = [word for pair in dict.fromkeys(each) for word in _option(*pair)]
    end = words.index("--") if "--" in words else len(words)
    return [*words[:end], *added, *words[end:]]


def _spell(options: Collection[str], argument: Argument) -> str:
    if argument.name in _PYTHON_ONLY:
        return ""
    words = _option(_RENAMED.get(argument.name, argument.name), argument.value)
    return " ".join(words) if words[0] in options else argument.words


def _option(name: str, value: Any) -> list[str]:
    flag = name.replace("_", "-")
    if value is ... or isinstance(value, bool):
        return [f"--{flag}" if value else f"--no-{flag}"]
    return [f"--{flag}", "0" if value is None else str(value)]
