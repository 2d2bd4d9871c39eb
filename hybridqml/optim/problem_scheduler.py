"""What the schedulers that are given a description of the problem share."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any

import torch
from torch import optim
from torch.optim import Optimizer

from hybridqml._inputs import qubits_for
from hybridqml.backend import Backend, Sampler
from hybridqml.errors import InputError, LimitError
from hybridqml.linalg.hhl.embedding import Embedding, embed_factor
from hybridqml.linalg.hhl.inverter import ClockInverter, EmbeddedInverter
from hybridqml.linalg.shortest import inverter_for
from hybridqml.optim.hhl import hhl_settings
from hybridqml.optim.history import History
from hybridqml.optim.problem import USE_LAYERWISE, Problem, Quadratic, Slot, linearise
from hybridqml.optim.scheduler import QuantumScheduler

# These add their decay to the gradient. Others, such as Muon and Adafactor, shrink the weights.
_DECAY_AS_PENALTY = (
    *(optim.SGD, optim.ASGD, optim.Adadelta, optim.Adagrad, optim.RMSprop),
    *(optim.Adam, optim.Adamax, optim.NAdam, optim.RAdam),
)


class ProblemScheduler(QuantumScheduler):
    """A scheduler that solves a least-squares model of the whole problem."""

    history: History
    _history_kind = History
    _registers = 1  # of data, in a measurement's circuit

    def __init__(
        self,
        optimizer: Optimizer,
        problem: Problem,
        backend: Backend | None,
        tol: float | None,
        max_passes: int | None,
        **options: Any,
    ) -> None:
        if not isinstance(problem, Problem):
            raise InputError(
                f"problem must be a LeastSquares or a GaussNewton, not {type(problem).__name__}. "
                f"Pass hybridqml.LeastSquares(X, y). {USE_LAYERWISE}"
            )
        self._problem = problem
        self._prepared: tuple[Hashable, EmbeddedInverter] | None = None
        self._tol, self._max_passes = hhl_settings(sampler := Sampler(backend), tol, max_passes)
        super().__init__(optimizer, sampler, **options)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_prepared": None}

    def _check_task(self) -> None:
        quadratic = self._linearise(self._slots(lambda tensor: tensor.requires_grad))
        if quadratic is None:
            raise InputError(
                "The parameters or the loss hold NaN or infinite values. Initialise them again."
            )
        try:
            self._check_width(self._inverter(quadratic), quadratic.residual.shape[1])
        except LimitError as error:
            raise LimitError(f"{error} {USE_LAYERWISE}") from None

    def _check_width(self, inverter: EmbeddedInverter, outputs: int) -> None:
        data = inverter.block.system_qubits + qubits_for(outputs)
        has_shortcut = self._sampler.target.is_ideal and isinstance(inverter, ClockInverter)
        clock = 0 if has_shortcut else inverter.block.clock_qubits
        qubits = 2 + clock + data * self._registers
        self._sampler.require(qubits, "A measurement", "Use fewer features or outputs")

    def _slots(self, is_trained: Callable[[torch.Tensor], bool]) -> list[Slot]:
        return [
            Slot(tensor, index, _ridge_of(group, self.optimizer), is_trained(tensor))
            for index, group in enumerate(self.optimizer.param_groups)
            for tensor in group["params"]
        ]

    def _linearise(self, slots: list[Slot], caution: float = 1.0) -> Quadratic | None:
        """Return the problem's model, or `None` if training has left the finite numbers."""
        trained = [slot.tensor for slot in slots if slot.trained]
        if not (trained and all(tensor.isfinite().all() for tensor in trained)):
            return None
        try:
            return linearise(self._problem, slots, caution)
        except FloatingPointError:
            return None

    def _inverter(self, quadratic: Quadratic) -> EmbeddedInverter:
        if self._prepared is None or quadratic.key is None or self._prepared[0] != quadratic.key:
            self._prepared = quadratic.key, self._inverter_of(self._embedding_of(quadratic))
        return self._prepared[1]

    def _embedding_of(self, quadratic: Quadratic) -> Embedding:
        return embed_factor(quadratic.matrix, quadratic.precision)

    def _inverter_of(self, embedding: Embedding) -> EmbeddedInverter:
        return inverter_for(embedding, self._sampler, self._tol)


def _ridge_of(group: dict[str, Any], optimizer: Optimizer) -> float:
    """Return the penalty that a group adds to the loss. AdamW's decay is not one."""
    if not isinstance(optimizer, _DECAY_AS_PENALTY) or group.get("decoupled_weight_decay"):
        return 0.0
    return float(group["weight_decay"])
