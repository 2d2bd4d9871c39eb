"""The model, loss and data that every method is run on."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from hybridqml._fingerprint import Fingerprint, Sketch, outline, printed, sketch_of_steps
from hybridqml._random import seeded
from hybridqml.compare.networks.examples import Examples, raw
from hybridqml.compare.own import SchedulerFactory, drive
from hybridqml.compare.results import NETWORKS, Kind, NetworkRun
from hybridqml.compare.spec import Method, RunSpec
from hybridqml.compare.trainers import Driver
from hybridqml.compare.training import START_RATE, LossCurve, Start, train
from hybridqml.compare.vary import arguments_among, keys_of
from hybridqml.errors import HybridQMLError, InputError
from hybridqml.optim.layerwise.groups import layer_groups
from hybridqml.optim.layerwise.scheduler import QuantumLayerwiseLR

_CURVE_POINTS = (4, 50)  # between these, as many as cost a third of the training
_JUDGED_AT_ONCE = 8  # batches; without a graph they take about the memory of one with it


def _layerwise(start: Start, lr: float) -> Driver:
    optimizer = start.optimizer(lr)
    options = {"total_steps": start.steps} | arguments_among(start.values)
    scheduler = QuantumLayerwiseLR(
        optimizer, start.trained, backend=start.backend, synchronize=False, **options
    )
    return Driver(optimizer, scheduler)


def _settings_of(loss_fn: Any) -> Any:
    if isinstance(loss_fn, nn.Module):
        return {name: value for name, value in vars(loss_fn).items() if not name.startswith("_")}
    return [loss_fn.args, loss_fn.keywords] if isinstance(loss_fn, partial) else None


@dataclass(frozen=True)
class NetworkTask:
    """Train `make_model()` for so many steps, and judge it by its loss on held-out examples."""

    make_model: Callable[[], nn.Module]
    loss_fn: Callable[[Any, Tensor], Tensor]
    optimizer: Callable[..., Optimizer]
    training: Examples
    held_out: Examples
    steps: int
    batch_size: int
    kind: ClassVar[Kind] = NETWORKS
    unrecorded_in_v1: ClassVar[str] = ""
    measured: ClassVar = Method(
        "quantum-layerwise", _layerwise, quantum=True, revision=2, keys=keys_of(QuantumLayerwiseLR)
    )
    grid: ClassVar = 1e-4, 0.1

    @staticmethod
    def own(factory: SchedulerFactory, start: Start, lr: float) -> Driver:
        """Build a user's scheduler."""
        return drive(factory, start.optimizer(lr), start.setup(model=start.trained))

    def key(self, spec: RunSpec, backend: list[Any]) -> list[Any]:
        """Return what names a spec's run on disk."""
        return [spec.method.name, spec.settings["lr"], spec.seed, *backend]

    def start(self, spec: RunSpec) -> tuple[nn.Module, Driver]:
        """Return a new model, and the method that trains it."""
        model = self.new_model()
        optimizer = lambda rate: self.optimizer(layer_groups(model), lr=rate)  # noqa: E731
        return model, spec.method.build(Start.of(spec, model, optimizer), **spec.settings)

    def run(self, spec: RunSpec) -> NetworkRun:
        """Train once."""
        points = np.clip(self.steps * self.batch_size // len(self.held_out), *_CURVE_POINTS)
        with seeded(spec.seed), torch.enable_grad():
            model, driver = self.start(spec)
            closures = (partial(self.loss, model, b) for b in self.batches(model, spec.seed))
            curve = LossCurve(spec, driver, partial(self.judge, model, self.held_out), int(points))
            seconds, found = train(spec, driver, closures, curve), curve.fields(driver)
            is_finite = found["status"] == "finished"
            fitted = self.judge(model, self.training) if is_finite else math.nan
        return NetworkRun(
            held_out_loss=found["losses"][-1] if is_finite else None,
            training_loss=fitted if math.isfinite(fitted) else None,
            forward_passes=found["at_steps"][-1],
            extra_forward_passes=driver.total("forward_passes"),
            seconds=seconds,
            **found,
        )

    def loss(self, model: nn.Module, batch: Examples) -> Tensor:
        """Return a batch's loss."""
        return self.loss_fn(batch.outputs(model), batch.targets)

    def batches(self, model: nn.Module, seed: int) -> Iterator[Examples]:
        """Yield the training batches, ready for this model."""
        weight = next(model.parameters())
        return (batch.like(weight) for batch in self.training.batches(self.batch_size, seed))

    @torch.no_grad()
    def judge(self, model: nn.Module, examples: Examples) -> float:
        """Return the mean loss in evaluation mode. Each layer's own mode is put back."""
        modes = [(module, module.training) for module in model.modules()]
        model.eval()
        size, total, weight = _JUDGED_AT_ONCE * self.batch_size, 0.0, next(model.parameters())
        for start in range(0, len(examples), size):
            part = examples[start : start + size].like(weight)
            total += float(self.loss(model, part)) * len(part)
        for module, mode in modes:
            module.training = mode
        return total / len(examples)

    def new_model(self) -> nn.Module:
        """Return a model to train. A pretrained one comes in evaluation mode."""
        model = self.make_model()
        if not isinstance(model, nn.Module):
            raise InputError(
                f"make_model() returned {type(model).__name__}. It must return a torch.nn.Module."
            )
        return model if model.training else model.train()

    def fingerprint(self) -> Fingerprint:
        """Return the data and settings. Functions are known by what they do to one batch."""
        with seeded(0), torch.enable_grad():
            model = self.new_model()
            judged = self.judge(model, self.held_out)
            computed = {
                "weights": Sketch.of(model.parameters(), torch.float32),
                "buffers": Sketch.of(model.buffers(), torch.float32),
            }
            (loss := self.loss(model, next(self.batches(model, 0)))).backward()
            gradients = [each.grad for each in model.parameters() if each.grad is not None]
            optimizer = self.optimizer(layer_groups(model), lr=START_RATE)
            computed["losses"] = Sketch.of([judged, loss], torch.float32)
            computed["gradient"] = Sketch.of(gradients, torch.float32)
            computed["steps"] = sketch_of_steps(optimizer)
        # A setting such as a Huber loss's delta may only show later in a run.
        numbers: list[Any] = []
        settings = outline(_settings_of(self.loss_fn), numbers)
        computed["loss settings"] = Sketch.of(numbers)
        data = self.training.arrays(), self.held_out.arrays(), self.steps, self.batch_size
        weights = [(str(w.dtype), w.shape, w.requires_grad) for w in model.parameters()]
        return Fingerprint([data, printed(model), weights, printed(optimizer), settings], computed)

    def try_out(self) -> list[Any]:
        """Try the user's code before any time is spent, and return what it does in two steps."""
        with seeded(0), torch.enable_grad():
            model = self.new_model()
            groups = layer_groups(model)
            if set(self.new_model().parameters()) & {t for g in groups for t in g["params"]}:
                raise InputError(
                    "make_model() returned the same weights twice, so each run would go on from "
                    "the last. Build a new model in it, or return copy.deepcopy(model)."
                )
            try:
                optimizer, losses = self._two_steps(model, groups)
            except HybridQMLError:
                raise
            except (RuntimeError, TypeError, ValueError, IndexError, AttributeError) as error:
                raise InputError(
                    f"A trial step failed ({error}). loss_fn(model(X[rows]), y[rows]) must give "
                    "one number, and optimizer(parameters, lr=rate) a torch optimizer. Whole "
                    "numbers in X and y stay whole: pass floats where floats are needed."
                ) from error
        data = self.training.arrays(), self.held_out.arrays(), self.steps, self.batch_size
        return [*data, repr(model), repr(optimizer), losses, list(map(raw, model.parameters()))]

    def _two_steps(self, model: nn.Module, groups: list[Any]) -> tuple[Optimizer, list[float]]:
        losses = [self.judge(model, self.held_out)]
        if not torch.tensor(losses).isfinite():
            raise InputError(
                f"The untrained model's held-out loss is {losses[0]}. Scale the data, and check "
                "that loss_fn suits the model's outputs."
            )
        optimizer = self.optimizer(groups, lr=START_RATE)
        for _, batch in zip(range(2), self.batches(model, 0), strict=False):
            optimizer.zero_grad()
            outputs = batch.outputs(model)
            self._refuse_broadcast(outputs, batch.targets)
            self.loss_fn(outputs, batch.targets).backward()
            optimizer.step()
        return optimizer, [*losses, self.judge(model, self.held_out)]

    def _refuse_broadcast(self, outputs: Any, targets: Tensor) -> None:
        """Refuse a loss that pairs every output with every target, and so ignores their order."""
        if not isinstance(outputs, Tensor) or outputs.shape == targets.shape:
            return
        if outputs.numel() != targets.numel() or len(targets) < 2:
            return
        ramp = torch.linspace(0.1, 0.9, targets.numel()).to(outputs)
        guess, truth = ramp.view(outputs.shape), ramp.view(targets.shape)
        if torch.allclose(self.loss_fn(guess, truth), self.loss_fn(guess, truth.flip(0))):
            raise InputError(
                f"The model's outputs have shape {tuple(outputs.shape)} and the targets "
                f"{tuple(targets.shape)}, so loss_fn compares each output with every target. "
                "Give y the outputs' shape."
            )
