"""The error for a circuit that the devices cannot run or differentiate."""

from pennylane.exceptions import DeviceError

from hybridqml.errors import InputError

NAME = "hybridqml's devices"


class NotSupportedError(InputError, DeviceError):
    """Both this package's error for bad input, and PennyLane's for a device's limits."""


def not_supported(subject: str, advice: str) -> NotSupportedError:
    """Return the error that names what cannot be done, and what to do instead."""
    return NotSupportedError(f"{subject} is not supported on {NAME}. {advice}")


def second_derivative() -> NotSupportedError:
    """Return the error for differentiating the device's own gradient."""
    return not_supported(
        "A second derivative with max_diff=1",
        "Pass max_diff=2 to the QNode, and PennyLane takes it by a slower path.",
    )
