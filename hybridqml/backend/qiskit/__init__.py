"""What is done with Qiskit: translating, routing, noise, mitigation, jobs and Aer itself."""
