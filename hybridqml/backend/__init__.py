"""The only place that makes devices, seeds them and draws shots."""

from hybridqml.backend.circuit import Circuit, off_the_record
from hybridqml.backend.forks import prepare_for_forks
from hybridqml.backend.options import Backend, check_backend, must_stay_here, with_seed
from hybridqml.backend.qiskit.noise import depolarizing_noise
from hybridqml.backend.sampler import Sampler, warn_if_untrusted
from hybridqml.backend.targets import describe, fingerprint
from hybridqml.backend.together import together

__all__ = [
    "Backend",
    "Circuit",
    "Sampler",
    "check_backend",
    "depolarizing_noise",
    "describe",
    "fingerprint",
    "must_stay_here",
    "off_the_record",
    "together",
    "warn_if_untrusted",
    "with_seed",
]

prepare_for_forks()
