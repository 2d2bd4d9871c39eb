"""The keywords of the stock `qiskit.aer` device, for programs that change only its name."""

from __future__ import annotations

from typing import Any

from hybridqml._inputs import whole_number
from hybridqml.errors import InputError

_METHODS = ("automatic", "statevector", "density_matrix")
# Aer's names for simulators whose results are those of this device.
SIMULATORS = (
    "aer_simulator",
    "aer_simulator_statevector",
    "aer_simulator_density_matrix",
    "qasm_simulator",
    "statevector_simulator",
)

_DEVICE = "Pass the device that has them, as in backend='torino' or backend=GenericBackendV2(...)."
_INSTEAD = {
    "basis_gates": _DEVICE,
    "coupling_map": _DEVICE,
    "compile_backend": "Pass that device as backend=.",
    "max_memory_mb": "Limit the state with max_qubits=.",
    "max_parallel_threads": "Set the environment variable OMP_NUM_THREADS.",
    "memory": "Return qml.sample() for single shots.",
}


def seed_among(seed: int | None, keywords: dict[str, Any]) -> int | None:
    """Check the plugin's keywords, and return the seed, which may be one of them."""
    for name, value in keywords.items():
        if name == "method" and value not in _METHODS:
            raise InputError(
                f"method={value!r} is not supported. Leave it out: a circuit runs on a state "
                "vector, or under noise on a density matrix."
            )
        if name == "optimization_level" and value not in (None, 0, 1, 2, 3):
            raise InputError(f"optimization_level must be from 0 to 3, not {value!r}.")
        if name not in ("method", "optimization_level", "seed_simulator", "seed_transpiler"):
            instead = _INSTEAD.get(name, "Leave it out, or use qml.device('qiskit.aer').")
            raise InputError(f"This device does not take {name}=. {instead}")
    if keywords.get("seed_simulator") is None:
        return seed
    if seed is not None and seed != keywords["seed_simulator"]:
        raise InputError("seed and seed_simulator are the same setting. Pass only one.")
    return whole_number(keywords["seed_simulator"], "seed_simulator", minimum=0)
