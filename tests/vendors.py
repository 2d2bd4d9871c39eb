"""Stand-ins for vendors' services. Their circuits run on Aer, in this process.

The benchmarks and scripts/simulator_to_hardware.py use them too.
"""

import json
from copy import deepcopy
from pathlib import Path
from unittest import mock

from qiskit.circuit import Measure, Parameter, library
from qiskit.primitives import BackendEstimatorV2, BackendSamplerV2
from qiskit.providers import BackendV2, Options
from qiskit.transpiler import Target
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import IBMBackend, QiskitRuntimeService
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from qiskit_ibm_runtime.utils.backend_decoder import configuration_from_server_data


class Service(QiskitRuntimeService):
    """Keeps every request. `failures` are raised in turn by the calls for a result.

    A job's shots follow from its number. `at` is told each moment at which a run could be killed.
    """

    def __init__(self, failures, simulator=None):
        self.requests, self.failures, self.handles = [], list(failures), {}
        self.simulator = simulator or AerSimulator()

    def at(self, moment):
        pass

    def _run(self, inputs, **request):
        self.at("sending")
        self.requests.append(request | {"inputs": inputs})
        name, seed = f"d{len(self.requests)}", (len(self.requests) - 1) * 10**6
        tags = request["options"].get("job_tags") or []
        self.handles[name] = Handle(self, name, tags, self.results_of(inputs["pubs"], seed))
        self.at("sent")
        return self.handles[name]

    def results_of(self, pubs, seed):
        kind = BackendEstimatorV2 if hasattr(pubs[0], "observables") else BackendSamplerV2
        return kind(backend=self.simulator, options={"seed_simulator": seed}).run(pubs).result()

    def job(self, job_id):
        return self.handles[job_id]

    def jobs(self, job_tags):
        return [handle for handle in self.handles.values() if job_tags[0] in handle.tags]

    def _get_api_client(self, instance=None):
        return mock.Mock(create_session=lambda *_, **__: {"id": "batch-1"})


class Handle:
    """A job of that service."""

    def __init__(self, service, name, tags, results):
        self.service, self.name, self.tags, self.results = service, name, tags, results

    def job_id(self):
        return self.name

    def status(self):
        return "QUEUED"

    def result(self):
        self.service.at("waiting")
        if self.service.failures:
            raise self.service.failures.pop(0)
        return self.results


class Client:
    """Gives a device its published figures."""

    def __init__(self, properties):
        self.properties = properties

    def backend_properties(self, *_, **__):
        return deepcopy(self.properties)


def ibm_device(
    *failures, fractional=False, faulty=(), snapshot=FakeManilaV2, simulator=None, **changes
):
    """Return IBM's own backend class with a snapshot's figures, so that all its checks apply."""
    folder = Path(snapshot.dirname)
    configuration = json.loads((folder / snapshot.conf_filename).read_text()) | changes
    properties = json.loads((folder / snapshot.props_filename).read_text())
    for qubit in faulty:
        figures = properties["qubits"][qubit]
        figures.append({**figures[0], "name": "operational", "value": 0, "unit": ""})
    if fractional:
        _rename_gate(configuration, properties, "cx", "cz", keep=False)
        _rename_gate(configuration, properties, "cz", "rzz", ["theta"])
        _rename_gate(configuration, properties, "sx", "rx", ["theta"])
    decoded = configuration_from_server_data(configuration, use_fractional_gates=fractional)
    device = IBMBackend(decoded, Service(failures, simulator), Client(properties))
    device.options.use_fractional_gates = fractional
    return device


def _rename_gate(configuration, properties, old, new, parameters=(), keep=True):
    for names in (configuration["basis_gates"], configuration["supported_instructions"]):
        names[:] = [name for name in names if keep or name != old] + [new]
    for gates, key, more in (
        (configuration["gates"], "name", {"parameters": list(parameters)}),
        (properties["gates"], "gate", {}),
    ):
        added = [deepcopy(gate) | {key: new} | more for gate in gates if gate[key] == old]
        gates[:] = [gate for gate in gates if keep or gate[key] != old] + added


class Vendor(BackendV2):
    """All-to-all, without error figures or per-shot memory. `status` is what its jobs report."""

    max_circuits = target = None

    def __init__(self, *failures, status=None, most_shots=10**9):
        super().__init__(name="vendor")
        self.target, self.requests, self.handles = Target(num_qubits=6), [], {}
        for gate in (library.UGate(*map(Parameter, "abc")), library.CXGate(), Measure()):
            self.target.add_instruction(gate)
        self.failures, self.status, self.most_shots = list(failures), status, most_shots

    @classmethod
    def _default_options(cls):
        return Options(noise_model="aria-1")

    def run(self, circuits, shots, **options):
        self.requests.append(options)
        shots = min(shots, self.most_shots)
        done = AerSimulator().run(circuits, shots=shots, seed_simulator=0).result()

        def result():
            if self.failures:
                raise self.failures.pop(0)
            return done

        status = mock.Mock(side_effect=[self.status])
        name = f"v{len(self.requests)}"
        self.handles[name] = mock.Mock(job_id=lambda: name, result=result, status=status)
        return self.handles[name]

    def retrieve_job(self, job_id):
        return self.handles[job_id]
