"""A fitted classifier as JSON. Unlike a pickle, it can be read, and opening it runs no code."""

from __future__ import annotations

import json
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from hybridqml.errors import InputError
from hybridqml.qbnn.network import BinaryNetwork
from hybridqml.qbnn.voters import Voter

if TYPE_CHECKING:
    from hybridqml.qbnn.classifier import GroverClassifier

FILE_NAME, FORMAT_VERSION = "classifier.json", 1
_PLAIN_OPTIONS = ("block", "n_cuts", "binarize", "start", "method", "layout")


def to_bytes(model: GroverClassifier, **extra: Any) -> bytes:
    """Return the file's content, with any `extra` fields."""
    names = getattr(model, "feature_names_in_", None)
    content = {
        "format_version": FORMAT_VERSION,
        **extra,
        "features": model.n_features_in_,
        "feature_names": names,
        "classes": model.classes_,
        "options": {name: getattr(model, name) for name in ("hidden_layer_sizes", *_PLAIN_OPTIONS)},
        "is_own_network": model.network is not None,
        "networks": [_described(voter) for voter in model._voters],
    }
    return json.dumps(content, indent=1, default=_plain).encode()


def restore(model: GroverClassifier, path: str | Path) -> dict[str, Any]:
    """Make a new classifier the one in a file or a folder, and return the file's fields."""
    path = Path(path)
    try:
        path = path / FILE_NAME if path.is_dir() else path
        content: dict[str, Any] = json.loads(path.read_bytes())
        if (version := content["format_version"]) == FORMAT_VERSION:
            _fill(model, content)
            return content
    except OSError as error:
        old = " A folder with network.pt alone loads by BinaryNetwork.load_state_dict."
        raise InputError(
            f"Cannot read {path}: {error.strerror}. Name a saved classifier, or a folder that "
            f"hybridqml qbnn --out wrote.{old if isinstance(error, FileNotFoundError) else ''}"
        ) from error
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(
            f"{path} is not a saved classifier, or is damaged ({error!r}). Save it again."
        ) from error
    raise InputError(
        f"{path} has format version {version!r}, and this release reads version "
        f"{FORMAT_VERSION}. Upgrade hybridqml."
    )


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, range):
        return list(value)
    raise InputError(f"Cannot save {value!r} as JSON. Use integers or text for the classes.")


def _described(voter: Voter) -> dict[str, Any]:
    layers = voter.network._neurons
    return {
        "classes": voter.classes,
        "columns": voter.columns,
        "one_if_above": voter.cuts,
        "layers": voter.network.layers,
        "thresholds": [[neuron.threshold for neuron in layer] for layer in layers],
        "connections": [
            None
            if all(isinstance(neuron.inputs, range) for neuron in layer)
            else [list(neuron.inputs) for neuron in layer]
            for layer in layers
        ],
        "switches_at": [[neuron.activation for neuron in layer] for layer in layers],
        "weights": "".join(map(str, voter.network.weights.tolist())),
    }


def _fill(model: GroverClassifier, content: dict[str, Any]) -> None:
    options, names = content["options"], content["feature_names"]
    model.set_params(**{name: options[name] for name in _PLAIN_OPTIONS})
    model.hidden_layer_sizes = tuple(np.atleast_1d(options["hidden_layer_sizes"]).tolist())
    model.classes_, model.n_features_in_ = np.array(content["classes"]), int(content["features"])
    model._voters = [_voter(entry) for entry in content["networks"]]
    if names is not None:
        if len(names) != model.n_features_in_ or not all(isinstance(n, str) for n in names):
            raise ValueError("the features' names do not fit")
        model.feature_names_in_ = np.array(names, dtype=object)
    for voter in model._voters:
        if not (
            all(0 <= index < len(model.classes_) for index in voter.classes)
            and all(0 <= index < model.n_features_in_ for index in voter.columns)
            and len(voter.classes) in (0, max(2, voter.network.layers[-1]))
        ):
            raise ValueError("a network's classes or columns do not fit")
    first = model._voters[0].network
    if content["is_own_network"]:
        model.network = first
        if names is not None:
            first.feature_names = tuple(names[index] for index in model._voters[0].columns)
    model.predict(_probe(model, names))  # what else is amiss shows now, not on the user's rows


def _probe(model: GroverClassifier, names: list[str] | None) -> Any:
    import pandas as pd

    return pd.DataFrame(np.zeros((1, model.n_features_in_)), columns=names)


def _voter(entry: dict[str, Any]) -> Voter:
    network = BinaryNetwork(entry["layers"], entry["thresholds"], entry["connections"])
    for layer, switches in zip(network._neurons, entry["switches_at"], strict=True):
        layer[:] = [
            neuron if edges is None else replace(neuron, activation=tuple(edges))
            for neuron, edges in zip(layer, switches, strict=True)
        ]
    network.signature = network._signed()
    weights, cuts = [int(bit, 2) for bit in entry["weights"]], entry["one_if_above"]
    if len(weights) != len(network.weights):
        raise ValueError("the number of weights does not fit")
    network.weights.copy_(torch.tensor(weights))
    return Voter(network, entry["classes"], entry["columns"], cuts and list(map(float, cuts)))
