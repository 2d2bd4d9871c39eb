"""The PennyLane front of the engines: preprocessing, results, gradients and tracking."""
