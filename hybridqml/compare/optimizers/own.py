"""Users' own methods: PennyLane's optimizers, torch's, and functions."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import partial
from typing import Any

import autograd.builtins
import numpy as np
import pennylane as qml
import torch
from autograd.extend import defvjp, primitive
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from hybridqml.backend.program.frameworks import to_numpy, with_interface
from hybridqml.compare.optimizers.task import BudgetStart
from hybridqml.compare.own import RunSetup, called, run_parameter
from hybridqml.compare.spec import Method
from hybridqml.compare.trainers import Driver, Stepper, Trainer
from hybridqml.errors import InputError

_FORMS = (
    "a function that makes a PennyLane optimizer from no argument, one that makes a torch "
    "optimizer from (params) or (params, run), or a function of (energy, angles) that yields the "
    "angles after each step"
)


def own_methods(optimizers: Mapping[str, Any] | None, taken: Collection[str]) -> list[Method]:
    """Tell the user's functions apart by the arguments that they require."""
    if not isinstance(optimizers, Mapping | None):
        raise InputError(f"optimizers must be a dict. Each name needs {_FORMS}.")
    methods: dict[str, Method] = {}
    for name, function in (optimizers or {}).items():
        if str(name) in taken or str(name) in methods:
            raise InputError(f"The name {name!r} is taken. Give your optimizer another.")
        required = _required_by(function)
        if required is None or required > 3:
            raise InputError(f"optimizers[{name!r}] must be {_FORMS}.")
        build: Callable[..., Trainer] = _function
        if required == 0:
            build = _pennylane
        elif required == 1 or run_parameter(function):
            build = _torch
        methods[str(name)] = Method(
            str(name), partial(build, function), "given", custom=True, plans_shots=required == 3
        )
    return list(methods.values())


def _required_by(function: Any) -> int | None:
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    optional = inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD
    return sum(each.default is each.empty and each.kind not in optional for each in parameters)


def _torch(factory: Callable[..., Any], start: BudgetStart) -> Driver:
    values = {"total_shots": start.total_shots}
    run = RunSetup(start.backend, start.seed, start.steps, values, circuit=start.circuit)
    made = called(factory, [start.angles], run)
    if isinstance(made, LRScheduler):
        return Driver(made.optimizer, made, (start.angles,))
    if not isinstance(made, Optimizer):
        raise InputError(f"It returned {type(made).__name__}, and no torch optimizer or scheduler.")
    return Driver(made)


def _pennylane(factory: Callable[[], Any], start: BudgetStart) -> Stepper:
    optimizer, circuit = factory(), with_interface(start.circuit, "autograd")
    if isinstance(optimizer, Optimizer) or not hasattr(optimizer, "step"):
        raise InputError(f"It returned {type(optimizer).__name__}, and no PennyLane optimizer.")

    def with_loss(weights: Any) -> Any:
        output = circuit(weights)
        is_many = autograd.builtins.isinstance(output, tuple | list)
        return _torch_loss(autograd.builtins.tuple(output) if is_many else output, start.loss)

    def steps() -> Iterator[None]:
        weights, options = qml.numpy.array(to_numpy(start.angles), requires_grad=True), {}
        if "spectra" in inspect.signature(optimizer.step).parameters:  # as Rotosolve's has
            options["spectra"] = qml.fourier.qnode_spectrum(circuit)(weights)
        while True:
            weights = optimizer.step(with_loss if start.loss else circuit, weights, **options)
            _move(start, weights)
            yield

    return Stepper(steps())


def _function(function: Callable[..., Any], start: BudgetStart) -> Stepper:
    def steps() -> Iterator[None]:
        arguments = start.cost if start.loss else start.circuit, start.angles, start.total_shots
        made = function(*arguments[: _required_by(function)])
        for angles in made if isinstance(made, Iterator) else [made]:
            if angles is not None:  # otherwise it has changed them in place
                _move(start, angles)
            yield

    return Stepper(steps())


def _move(start: BudgetStart, angles: Any) -> None:
    start.angles.detach().copy_(torch.tensor(to_numpy(angles)).view(start.angles.shape))


@primitive
def _torch_loss(output: Any, loss: Callable[[Any], Any]) -> Any:
    """Apply a loss that is written in torch, in a way that autograd can differentiate."""
    return np.float64(loss(_mapped(torch.tensor, output)).item())


def _torch_loss_vjp(_: Any, output: Any, loss: Callable[[Any], Any]) -> Callable[[Any], Any]:
    tensors = _mapped(partial(torch.tensor, requires_grad=True), output)
    loss(tensors).backward()
    return lambda cotangent: _mapped(lambda t: cotangent * _gradient_of(t), tensors)


def _mapped(function: Callable[[Any], Any], output: Any) -> Any:
    return tuple(map(function, output)) if isinstance(output, tuple) else function(output)


def _gradient_of(tensor: torch.Tensor) -> Any:
    return np.zeros(tensor.shape) if tensor.grad is None else tensor.grad.numpy()


defvjp(_torch_loss, _torch_loss_vjp)
