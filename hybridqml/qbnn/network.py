"""The binary network as a torch module."""

from __future__ import annotations

import json
import math
import zlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import torch

from hybridqml._inputs import Array, ArrayLike, as_array
from hybridqml.errors import InputError
from hybridqml.qbnn.names import in_order
from hybridqml.qbnn.tally import commonest, tally
from hybridqml.qbnn.wiring import Layers, Neuron, build_neurons

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Version 2 adds the inputs' names. A network without any is still saved as version 1.
FORMAT_VERSION, _UNNAMED_VERSION = 2, 1

Activation: TypeAlias = str | Callable[[int], bool] | None


@dataclass(frozen=True)
class Evaluation:
    """How well a network labels some data.

    Attributes:
        correct: The rows on which every output is right.
        accuracy: Their share.
        confusion: `[[TN, FP], [FN, TP]]`, counted over all outputs. The ratios below come from
            it, and are NaN where nothing was counted.
        commonest_accuracy: The accuracy of always naming the commonest class of these rows.
    """

    correct: int
    accuracy: float
    confusion: torch.Tensor
    commonest_accuracy: float = math.nan
    _rows: tuple[Array, Array] | None = field(default=None, repr=False, compare=False)

    @property
    def sensitivity(self) -> float:
        """The share of the labels 1 that are predicted, also called recall."""
        return _share(self.confusion[1, 1], self.confusion[1].sum())

    @property
    def specificity(self) -> float:
        """The share of the labels 0 that are predicted."""
        return _share(self.confusion[0, 0], self.confusion[0].sum())

    @property
    def precision(self) -> float:
        """The share of the predictions 1 that are right."""
        return _share(self.confusion[1, 1], self.confusion[:, 1].sum())

    @property
    def f1(self) -> float:
        """The harmonic mean of precision and sensitivity."""
        return _share(
            2 * self.confusion[1, 1], self.confusion[1].sum() + self.confusion[:, 1].sum()
        )

    def plot(self, classes: Sequence[object] | None = None) -> Figure:
        """Plot the rows by true and predicted class.

        `classes` names the labels 0 and 1, or else each of several outputs. Without it, a class
        of several outputs is named by their bits.
        """
        from hybridqml.qbnn.plots import plot_confusion

        outputs = 1 if self._rows is None else self._rows[0].shape[1]
        if classes is not None and len(classes) != max(outputs, 2):
            raise InputError(f"classes has {len(classes)} names. Give {max(outputs, 2)}.")
        if self._rows is None or outputs == 1:
            names = ["0", "1"] if classes is None else [str(name) for name in classes]
            counts = self.confusion.numpy()
        else:
            names, counts = tally(*self._rows)
            if classes is not None:
                names = [_fired(bits, classes) for bits in names]
        return plot_confusion(names, counts, self.commonest_accuracy)


class BinaryNetwork(torch.nn.Module):
    """A network of one-bit weights and activations (Liao et al., 2021).

    A neuron XORs each input with its weight, and fires when at least its threshold of the results
    are 1. It has no gradient: train it with `GroverTrainer`.

    The `state_dict` has a `signature`, with a format version and a checksum of the design. So it
    loads only into a network that was built the same way.

    Args:
        layers: The number of inputs, then of neurons in each layer.
        thresholds: One entry per layer, each a number or a list with one per neuron. The default is
            a strict majority.
        connections: One entry per layer: `None` for full wiring, or each neuron's list of inputs.
        activations: One for all layers, or one per layer: `"threshold"`, `"exactly"` to fire at the
            threshold alone, `"parity"` to fire at odd counts, or a function of the count.

    Attributes:
        weights: The bits, ordered by layer, then neuron, then input. They start at zero.
        feature_names: The columns of the data frame that it was fitted on, or `None`. Later frames
            are matched to them by name, and arrays by position.

    Examples:
        >>> import hybridqml as hq
        >>> majority = hq.BinaryNetwork([3, 1])
        >>> majority([[0, 1, 0], [1, 1, 0]])
        tensor([[0.],
                [1.]])
    """

    weights: torch.Tensor
    signature: torch.Tensor
    feature_names: tuple[str, ...] | None = None

    def __init__(
        self,
        layers: Sequence[int],
        thresholds: Sequence[int | Sequence[int]] | None = None,
        connections: Sequence[Sequence[Sequence[int]] | None] | None = None,
        activations: Activation | Sequence[Activation] = None,
    ) -> None:
        super().__init__()
        self.layers, self._neurons = build_neurons(layers, thresholds, connections, activations)
        count = self._neurons[-1][-1].weights.stop
        self.register_buffer("weights", torch.zeros(count, dtype=torch.int64))
        self.register_buffer("signature", self._signed())

    def extra_repr(self) -> str:
        """Describe the network in `repr`."""
        return f"layers={self.layers}, weights={len(self.weights)}"

    def forward(self, X: ArrayLike) -> torch.Tensor:
        """Return the outputs as 0 and 1, for one row or a batch of 0/1, boolean or ±1 inputs."""
        outputs = forward_pass(
            self._neurons, self._features(X, (1, 2)), self.weights.numpy(force=True)
        )
        return torch.tensor(outputs, dtype=torch.get_default_dtype(), device=self.weights.device)

    def evaluate(self, X: ArrayLike, y: ArrayLike) -> Evaluation:
        """Return the accuracy and the confusion matrix on labelled rows."""
        features, labels = checked_samples(self, X, y)
        outputs = forward_pass(self._neurons, features, self.weights.numpy(force=True))
        correct = int((outputs == labels).all(axis=1).sum())
        confusion = np.bincount((2 * labels + outputs).ravel(), minlength=4).reshape(2, 2)
        accuracy, plain = correct / len(labels), commonest(labels)[1] / len(labels)
        return Evaluation(correct, accuracy, torch.from_numpy(confusion), plain, (labels, outputs))

    def plot_weights(self, shape: tuple[int, int] | None = None) -> Figure:
        """Draw each neuron of the first layer as an image of the input that fires it most.

        `shape` gives the image's rows and columns. The default is a square, or else one row.
        Inputs with names, other than numbered pixels, are listed by name instead.
        """
        from hybridqml.qbnn.plots import plot_weights

        weights = self.weights.numpy(force=True)
        return plot_weights(self._neurons[0], weights, self.layers[0], shape, self.feature_names)

    def _signed(self) -> torch.Tensor:
        # The same bits mean something else in another network, so a checkpoint names its own.
        shape = [[_described(neuron) for neuron in layer] for layer in self._neurons]
        return torch.tensor([_UNNAMED_VERSION, zlib.crc32(repr((self.layers, shape)).encode())])

    def _features(self, X: ArrayLike, ndim: tuple[int, ...], by_name: bool = True) -> Array:
        features = as_bits(in_order(X, self.feature_names) if by_name else X, "X", ndim)
        if features.shape[-1] != self.layers[0]:
            raise InputError(
                f"X has {features.shape[-1]} columns, but the network has {self.layers[0]} inputs. "
                "They must match."
            )
        return features

    def _save_to_state_dict(self, destination: Any, prefix: Any, keep_vars: Any) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self.feature_names is not None:
            # As bytes, because tools that copy or store a state_dict expect only tensors.
            text = json.dumps(list(self.feature_names)).encode()
            destination[f"{prefix}feature_names"] = torch.tensor(list(text), dtype=torch.uint8)
            signature = destination[f"{prefix}signature"] = self.signature.clone()
            signature[0] = FORMAT_VERSION

    def _load_from_state_dict(
        self, state_dict: Any, prefix: Any, *args: Any, **kwargs: Any
    ) -> None:
        version, checksum = state_dict.setdefault(f"{prefix}signature", self.signature).tolist()
        if version not in (_UNNAMED_VERSION, FORMAT_VERSION):
            raise InputError(
                f"The checkpoint has format version {version}, and this release reads up to "
                f"{FORMAT_VERSION}. Upgrade hybridqml."
            )
        if checksum != self.signature[1]:
            raise InputError(
                "The checkpoint is of a network with other layers, thresholds, connections or "
                "activations. Build the network as it was when saved."
            )
        if not set(state_dict.get(f"{prefix}weights", self.weights).unique().tolist()) <= {0, 1}:
            raise InputError("The checkpoint's weights are not all 0 or 1. Load another.")
        names = _decoded(state_dict.pop(f"{prefix}feature_names", None), self.layers[0])
        state_dict[f"{prefix}signature"] = self.signature
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
        if f"{prefix}weights" in state_dict:
            self.feature_names = names


def neurons_of(network: BinaryNetwork) -> Layers:
    """Return a network's neurons, layer by layer."""
    return network._neurons


def set_activations(
    network: BinaryNetwork, switches_at: Sequence[Sequence[Sequence[int] | None]]
) -> None:
    """Give each neuron the counts at which its output switches. `None` leaves one as it is."""
    for layer, switches in zip(network._neurons, switches_at, strict=True):
        layer[:] = [
            neuron if edges is None else replace(neuron, activation=tuple(edges))
            for neuron, edges in zip(layer, switches, strict=True)
        ]
    network.signature = network._signed()


def checked_samples(
    network: BinaryNetwork, X: ArrayLike, y: ArrayLike, by_name: bool = True
) -> tuple[Array, Array]:
    """Return the rows and their labels as booleans, if they fit the network."""
    features, labels = network._features(X, (2,), by_name), as_bits(y, "y", (1, 2))
    labels = labels.reshape(len(labels), -1)
    if labels.shape != (len(features), network.layers[-1]):
        raise InputError(
            f"y has {len(labels)} rows and {labels.shape[1]} columns, but X has "
            f"{len(features)} rows and the network has {network.layers[-1]} outputs. "
            "They must match."
        )
    return features, labels


def forward_pass(layers: Layers, values: Array, weights: Array) -> Array:
    """Return the outputs of the last of these layers, for the inputs of the first."""
    for layer in layers:
        outputs = [n.fires(n.differences(values, weights).sum(axis=-1)) for n in layer]
        values = np.stack(outputs, axis=-1)
    return values


def count_correct(layers: Layers, features: Array, labels: Array, weights: Array) -> int:
    """Return the number of rows on which every output is right."""
    return int((forward_pass(layers, features, weights) == labels).all(axis=1).sum())


def _decoded(text: torch.Tensor | None, inputs: int) -> tuple[str, ...] | None:
    if text is None:
        return None
    with suppress(ValueError, TypeError):
        if len(names := json.loads(bytes(text.tolist()))) == inputs:
            return tuple(map(str, names))
    raise InputError("The checkpoint's feature names are damaged. Load another.")


def _fired(bits: str, classes: Sequence[object]) -> str:
    fired = [str(name) for name, bit in zip(classes, bits, strict=True) if bit == "1"]
    return " + ".join(fired) or "(none)"


def _described(neuron: Neuron) -> tuple[list[int], object]:
    return list(neuron.inputs), neuron.threshold if neuron.activation is None else neuron.activation


def _share(part: torch.Tensor, whole: torch.Tensor) -> float:
    return int(part) / int(whole) if whole else math.nan


def as_bits(value: ArrayLike, name: str, ndim: tuple[int, ...]) -> Array:
    """Return 0/1, boolean or ±1 values as booleans."""
    array = as_array(value, name, ndim)
    wrong = (array != 1) & (array != (-1 if (array == -1).any() else 0))
    if wrong.any():
        where = np.argwhere(wrong)[0]
        raise InputError(
            f"{name} holds {array[tuple(where)]:g} at index {where.tolist()}, but must be binary: "
            "all 0 and 1, or all -1 and 1. Threshold it first."
        )
    return np.asarray(array == 1)
