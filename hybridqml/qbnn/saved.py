"""A fitted classifier as JSON. Unlike a pickle, it can be read, and opening it runs no code."""

from __future__ import annotations

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch

from hybridqml.errors import InputError
from hybridqml.qbnn.network import BinaryNetwork, neurons_of, set_activations
from hybridqml.qbnn.voters import Voter

FILE_NAME, FORMAT_VERSION = "classifier.json", 1


def encode(fields: dict[str, Any]) -> bytes:
    """Return the content of a file with these fields."""
    content = {"format_version": FORMAT_VERSION, **fields}
    return json.dumps(content, indent=1, default=_plain).encode()


@contextmanager
def reading(path: str | Path) -> Iterator[dict[str, Any]]:
    """Yield the fields of a file or a folder. An error in using them is reported as damage."""
    path = Path(path)
    try:
        path = path / FILE_NAME if path.is_dir() else path
        content: dict[str, Any] = json.loads(path.read_bytes())
        if (version := content["format_version"]) == FORMAT_VERSION:
            yield content
            return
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


def entry_of(voter: Voter) -> dict[str, Any]:
    """Return what the file holds of one network."""
    layers = neurons_of(voter.network)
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


def voter_from(entry: dict[str, Any]) -> Voter:
    """Undo `entry_of`."""
    network = BinaryNetwork(entry["layers"], entry["thresholds"], entry["connections"])
    set_activations(network, entry["switches_at"])
    weights, cuts = [int(bit, 2) for bit in entry["weights"]], entry["one_if_above"]
    if len(weights) != len(network.weights):
        raise ValueError("the number of weights does not fit")
    network.weights.copy_(torch.tensor(weights))
    return Voter(network, entry["classes"], entry["columns"], cuts and list(map(float, cuts)))
