"""Train one hybrid model on the simulator, on a device's snapshot, and through jobs.

Only `backend` changes. The jobs go to the tests' mock of IBM's service, so nothing leaves this
machine. For a real device, pass `QiskitRuntimeService().least_busy()` in its place.
"""

import argparse
import sys
from pathlib import Path
from typing import Any

import pennylane as qml
import torch
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from torch import nn

import hybridqml as hq

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from vendors import ibm_device

BACKENDS = {
    "simulator": lambda: None,
    "snapshot": lambda: "manila",
    "mock": lambda: ibm_device(simulator=AerSimulator.from_backend(FakeManilaV2())),
}


def train(backend: Any, steps: int = 10) -> list[float]:
    """Fit a sine wave, and return the loss at each step."""

    @qml.qnode(hq.Device(backend=backend, mitigate="readout", seed=0), shots=500)
    def circuit(inputs: torch.Tensor, weights: torch.Tensor) -> Any:
        qml.AngleEmbedding(inputs, range(2))
        qml.BasicEntanglerLayers(weights, range(2))
        return [qml.expval(qml.Z(wire)) for wire in range(2)]

    torch.manual_seed(0)
    layer = qml.qnn.TorchLayer(circuit, {"weights": (1, 2)})
    model = nn.Sequential(nn.Linear(1, 2), layer, nn.Linear(2, 1))
    X = torch.linspace(-2, 2, 6)[:, None]
    print(hq.plan(layer)(model[0](X)))

    optimizer, losses = torch.optim.Adam(model.parameters(), 0.1), []
    for _ in range(steps):
        optimizer.zero_grad()
        loss = nn.functional.mse_loss(model(X), X.sin())
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    return losses


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("place", nargs="?", choices=BACKENDS, help="by default each in turn")
    chosen = parser.parse_args().place
    for place in [chosen] if chosen else BACKENDS:
        print(f"\n## {place}")
        losses = train(BACKENDS[place]())
        print(f"The loss went from {losses[0]:.3f} to {losses[-1]:.3f}.")
