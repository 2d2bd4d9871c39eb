"""Users' own schedulers: what their functions are given, and what they must return."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

from torch import nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from hybridqml._inputs import takes_one_argument
from hybridqml.backend import Backend
from hybridqml.compare.spec import Method
from hybridqml.compare.trainers import Driver
from hybridqml.errors import InputError
from hybridqml.optim.least_squares import LeastSquares

SchedulerFactory: TypeAlias = Callable[..., LRScheduler]


@dataclass(frozen=True)
class RunSetup:
    """The `run` that a function in `schedulers` gets, if that is its second parameter's name.

    Attributes:
        backend: The race's, with this run's seed, and with its shots if those are varied.
        seed: The run's seed.
        steps: The most steps that it will take.
        values: One value for each key of `vary`.
        problem: In `compare`, the regression as the race trains it, after any standardising.
        model: In `compare_schedulers` with X and y, the new model that the optimizer trains.
        circuit: In `compare_schedulers` without them, the QNode. In `compare_optimizers`, this
            run's copy of it, whose shots are counted.
    """

    backend: Backend
    seed: int
    steps: int
    values: dict[str, Any]
    problem: LeastSquares | None = None
    model: nn.Module | None = None
    circuit: Any = None


def own_methods(
    schedulers: Mapping[str, SchedulerFactory] | None,
    taken: Collection[str],
    build: Callable[..., Driver],
    tune: Callable[..., dict[str, float]] | None = None,
) -> list[Method]:
    """Check the user's functions, and return their methods. `build` takes a function first."""
    if not isinstance(schedulers, Mapping | None):
        raise InputError("schedulers must be a dict from names to functions of the optimizer.")
    methods: dict[str, Method] = {}
    for name, factory in (schedulers or {}).items():
        if str(name) in taken or str(name) in methods:
            raise InputError(f"The name {name!r} is taken. Give your scheduler another.")
        takes_run = run_parameter(factory) is not None
        if not (takes_run or takes_one_argument(factory)):
            raise InputError(
                f"schedulers[{name!r}] must be a function of the optimizer alone, such as "
                "functools.partial(StepLR, step_size=10), or of (optimizer, run), with that name "
                "for its second parameter."
            )
        methods[str(name)] = Method(
            str(name),
            partial(build, factory),
            "given, from the best constant rate {lr:.4g}",
            tune,
            custom=True,
            keys=("lr",),
            tuning_at_lr="given, from rate {lr:g}",
            takes_run=takes_run,
        )
    return list(methods.values())


def drive(
    factory: SchedulerFactory, optimizer: Optimizer, run: RunSetup, *circuit_arguments: Any
) -> Driver:
    """Build a user's scheduler, and return what steps it with the arguments that it needs."""
    scheduler = called(factory, optimizer, run)
    if not isinstance(scheduler, LRScheduler):
        raise InputError(
            f"A function in schedulers returned {type(scheduler).__name__}. It must take the "
            "optimizer and return a torch scheduler."
        )
    return Driver(optimizer, scheduler, circuit_arguments)


def called(factory: Callable[..., Any], first: Any, run: RunSetup) -> Any:
    """Call a user's function, with the run too if it asks for that."""
    parameter = run_parameter(factory)
    if parameter is None:
        return factory(first)
    if parameter.kind is parameter.KEYWORD_ONLY:
        return factory(first, run=run)
    return factory(first, run)


def run_parameter(factory: Any) -> inspect.Parameter | None:
    """Return a required second parameter named `run`, if the function needs nothing more."""
    try:
        signature = inspect.signature(factory)
        second = list(signature.parameters.values())[1]
        if second.kind is second.KEYWORD_ONLY:
            signature.bind(None, run=None)
        else:
            signature.bind(None, None)
    except (TypeError, IndexError):
        return None
    is_required = second.default is second.empty and second.kind is not second.VAR_POSITIONAL
    return second if second.name == "run" and is_required else None
