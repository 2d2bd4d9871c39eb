"""Training a binary network by Grover search, over all its weights or a block at a time."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
import pennylane as qml
import torch

from hybridqml._inputs import Array, ArrayLike, one_of, real_number, whole_number
from hybridqml.backend import Backend, Circuit, Sampler
from hybridqml.errors import InputError, LimitError, argument, muted, warn_accuracy
from hybridqml.qbnn.layouts.compact import Compact
from hybridqml.qbnn.layouts.textbook import Textbook
from hybridqml.qbnn.names import names_of
from hybridqml.qbnn.network import BinaryNetwork, checked_samples, count_correct, neurons_of
from hybridqml.qbnn.oracle import METHODS, Oracle
from hybridqml.qbnn.resources import GroverResources, count_resources, is_buildable
from hybridqml.qbnn.search import Search, blocks_of
from hybridqml.qbnn.starts import STARTS, check_start, measured_start
from hybridqml.qbnn.tally import commonest

_MAX_ITERATIONS = 10_000
_USE_COMPACT, _BLOCK = "Use " + argument("layout", "compact"), argument("block", 8)


@dataclass(frozen=True)
class TrainingResult:
    """What `GroverTrainer.fit` found.

    Attributes:
        weights: The best weight string, as 0 and 1.
        correct: The samples that it gets right.
        oracle_calls: The Grover iterations of all rounds.
        rounds: The circuits that were run, for one shot and one forward pass each.
        failure_probability: A bound on the chance that a better string exists: 0 if this one is
            perfect, and `None` if the optimum is local, or noise or a short register voids it.
        is_local: Only some weights were searched at a time, so better strings may exist.
        searches: The blocks that were searched.
        qubits: The width of the widest oracle.
        commonest_correct: The samples that always naming the commonest class gets right. Even the
            best weights can get fewer, if the network does not suit the data.
    """

    weights: torch.Tensor
    correct: int
    oracle_calls: int
    rounds: int
    failure_probability: float | None
    is_local: bool = False
    searches: int = 1
    qubits: int = 0
    commonest_correct: int = 0


class GroverTrainer:
    """Search all 2^W weight strings of a `BinaryNetwork` in about √(2^W) oracle calls.

    The oracle runs the network on every sample, for all strings at once, counts the correct ones
    in a register and marks the strings that reach a threshold (Liao et al., 2021; Wrighter, 2023).
    A sample is correct when all its outputs are. On a classical machine, exhaustive search is
    faster than simulating this.

    Args:
        net: The network. `fit` sets its weights.
        method: How the oracle counts: `"counting"` adds to the register, `"qpe"` estimates a phase
            by repeating the data set, and `"qpe-doubled"` doubles angles in place of repeating.
        layout: `"compact"` is made of counters and comparators. `"textbook"` is the thesis's
            circuit, which is about twice as wide and has a gate per input pattern of a neuron.
        backend: Where to run. The default gives exact probabilities on `qiskit.aer`.
        phase_qubits: The register's size for the two phase methods. One too small for the count
            reads it divided by a power of two, and marks strings near the threshold only in part.
        block: Search this many weights at a time while the others are held; 8 is a good start. This
            trains large networks, to a local optimum. It goes on from the network's weights, or
            from random ones if those are all zero.
        start: For a single layer. `"lstsq"` starts from the signs of HHL's least-squares solution.
            `"swap"` reads that solution by SWAP tests, and searches only its weaker half.

    Examples:
        >>> import hybridqml as hq
        >>> X, y = hq.data.load("edges-2x2")
        >>> net = hq.BinaryNetwork([4, 2, 1], thresholds=[4, 1])
        >>> hq.GroverTrainer(net, backend=hq.Backend(seed=0)).fit(X, y).correct
        16
    """

    _block: int | None = None  # these two are missing from older pickles
    _start: str | None = None

    def __init__(
        self,
        net: BinaryNetwork,
        *,
        method: str = "counting",
        layout: str = "compact",
        backend: Backend | None = None,
        phase_qubits: int | None = None,
        block: int | None = None,
        start: str | None = None,
    ) -> None:
        if not isinstance(net, BinaryNetwork):
            raise InputError(f"net must be a hybridqml.BinaryNetwork, not {type(net).__name__}.")
        self.net = net
        self._method, self._layout = (
            one_of(method, "method", METHODS),
            one_of(layout, "layout", ("compact", "textbook")),
        )
        self._register = (
            None if phase_qubits is None else whole_number(phase_qubits, "phase_qubits")
        )
        if self._register and method == "counting":
            raise InputError(
                "A counter must hold the whole count. Use phase_qubits with method='qpe'."
            )
        self._block = None if block is None else whole_number(block, "block")
        self._start = None if start is None else one_of(start, "start", STARTS)
        if self._layout == "textbook" and (block or start == "swap"):
            raise InputError("The thesis's circuit cannot hold weights. " + _USE_COMPACT + ".")
        if start:
            check_start(neurons_of(net), start)
        self._sampler = Sampler(backend)

    def __repr__(self) -> str:
        options = {"method": self._method, "layout": self._layout, "phase_qubits": self._register}
        options |= {"block": self._block, "start": self._start}
        shown = "".join(f"{name}={value!r}, " for name, value in options.items() if value)
        return f"GroverTrainer({self.net!r}, {shown}backend={self._sampler.backend!r})"

    def probabilities(
        self, X: ArrayLike, y: ArrayLike, *, min_correct: int, iterations: int = 1
    ) -> torch.Tensor:
        """Return each weight string's probability after Grover iterations at one threshold.

        The first weight is the most significant bit of the index. With shots, these are the
        observed frequencies. With `block`, this and the three methods after `fit` are about the
        first block of weights, with the others held as they are.
        """
        oracle = self._runnable(self._first_oracle(X, y))
        threshold, iterations = _check_threshold(min_correct, oracle), _check_iterations(iterations)
        return torch.from_numpy(self._sampler.run(self._circuit(oracle, threshold, iterations)))

    def fit(
        self, X: ArrayLike, y: ArrayLike, *, failure_probability: float = 1e-3
    ) -> TrainingResult:
        """Find a globally best weight string, or with `block` a locally best one, for the network.

        Each round takes one shot, whatever the backend's `shots`, and checks it by a forward pass.
        On Ctrl-C, a search by blocks leaves its best weights so far in the network.

        A search past the backend's qubit limit is refused at once. With the compact layout on a
        noiseless simulator, only the searched weights and the register count toward it. Otherwise
        the whole circuit does.

        Args:
            X: One row per sample, of 0/1, boolean or ±1 values. The network keeps a data frame's
                column names.
            y: One label per row, or one column per output.
            failure_probability: The chance allowed that a search misses a better string. The oracle
                calls grow with its logarithm.
        """
        names, known = names_of(X), self.net.feature_names
        # The same columns keep their inputs, which wiring and earlier weights refer to.
        is_known = names is not None and known is not None and sorted(names) == sorted(known)
        features, labels = checked_samples(self.net, X, y, by_name=is_known)
        names = known if is_known else names
        allowed = real_number(failure_probability, "failure_probability", 1e-100, 0.5)
        search, pool = self._begin(features, labels, allowed)
        size = min(self._block or len(pool), len(pool))
        try:
            for free in blocks_of(search, pool, size, self._sampler.generator()):
                oracle = self._runnable(self._oracle(features, labels, search.weights, free))
                search.qubits = max(search.qubits, oracle.layout.qubits)
                search.improve(free, partial(self._sample, oracle))
        except KeyboardInterrupt as interrupt:
            if self._block:
                self.net.weights.copy_(torch.from_numpy(search.weights))
                self.net.feature_names = names
                interrupt.add_note("The network holds the best weights so far.")
            raise
        self.net.weights.copy_(torch.from_numpy(search.weights))
        self.net.feature_names = names
        return self._result(search, labels, is_local=size < len(search.weights))

    def resources(
        self, X: ArrayLike, y: ArrayLike, *, min_correct: int | None = None
    ) -> GroverResources:
        """Return the width, gates and depth of one iteration, for a network of any size.

        `min_correct` is the threshold that is marked, by default every sample.
        """
        oracle = self._first_oracle(X, y)
        return count_resources(oracle, _check_threshold(min_correct, oracle), self._sampler)

    def circuit(
        self, X: ArrayLike, y: ArrayLike, *, min_correct: int | None = None, iterations: int = 1
    ) -> qml.QNode:
        """Return the full circuit as a QNode without arguments, which reads the weights."""
        return self._sampler.qnode(self._full_circuit(X, y, min_correct, iterations))

    def qasm(
        self,
        X: ArrayLike,
        y: ArrayLike,
        *,
        min_correct: int | None = None,
        iterations: int = 1,
        version: int = 2,
    ) -> str:
        """Return that circuit as OpenQASM 2 or 3, with the gates that `resources` counts."""
        return self._sampler.qasm(self._full_circuit(X, y, min_correct, iterations), version)

    def _begin(self, X: Array, y: Array, allowed: float) -> tuple[Search, Array]:
        """Return the search at its starting weights, and the indices that it may change."""
        weights = self.net.weights.numpy(force=True).copy()
        pool = np.arange(len(weights))
        searched = pool[: len(pool) // 2] if self._start == "swap" else pool
        self._runnable(self._oracle(X, y, weights, searched[: self._block]))
        if self._start:
            backend = self._sampler.backend
            weights, pool = measured_start(neurons_of(self.net), X, y, self._start, backend)
        elif self._block and not weights.any():
            # At zero a neuron is often so far from its threshold that no block changes anything.
            weights = self._sampler.generator().integers(2, size=len(weights))
        score = partial(count_correct, neurons_of(self.net), X, y)
        correct = score(weights) if self._start or self._block else -1
        return Search(score, len(X), allowed, weights, correct), pool

    def _result(self, search: Search, labels: Array, is_local: bool) -> TrainingResult:
        is_short = (self._register or np.inf) < search.perfect.bit_length()
        bound = None if is_local else search.failure_probability
        if search.correct == search.perfect:
            bound, is_local = 0.0, False
        elif is_short or self._sampler.target.is_noisy:
            bound = None
            warn_accuracy(
                "Under noise or with a short phase register, the search can miss better weights. "
                "Use a noiseless backend and no phase_qubits for a bound on that chance."
            )
        found = torch.from_numpy(search.weights), search.correct, search.oracle_calls, search.rounds
        plain = commonest(labels)[1]
        return TrainingResult(*found, bound, is_local, search.searches, search.qubits, plain)

    def _oracle(self, X: Array, y: Array, weights: Array, free: Array) -> Oracle:
        neurons, register = neurons_of(self.net), self._register or len(X).bit_length()
        if self._layout == "textbook":
            return Oracle(Textbook(neurons, register), X, y, self._method)
        return Oracle(Compact(neurons, register, weights, free.tolist()), X, y, self._method)

    def _first_oracle(self, X: ArrayLike, y: ArrayLike) -> Oracle:
        weights = self.net.weights.numpy(force=True)
        free = np.arange(len(weights))[: self._block]
        return self._oracle(*checked_samples(self.net, X, y), weights, free)

    def _full_circuit(
        self, X: ArrayLike, y: ArrayLike, min_correct: int | None, iterations: int
    ) -> Circuit:
        oracle = self._first_oracle(X, y)
        if not is_buildable(oracle, _check_iterations(iterations)):
            raise LimitError(
                "This circuit has too many gates to list. Use fewer rows or iterations, or "
                + _BLOCK
                + "."
            )
        return oracle.search_circuit(_check_threshold(min_correct, oracle), iterations)

    def _runnable(self, oracle: Oracle) -> Oracle:
        layout = oracle.layout
        advice: str = "Search a few weights at a time, with " + _BLOCK
        qubits = layout.qubits
        if self._layout == "textbook":
            advice = _USE_COMPACT
        elif self._has_shortcut(oracle):
            # The shortcut's cost hardly depends on the work qubits, so they are not counted.
            qubits = len(layout.weights) + len(layout.register)
        if self._block:
            advice = "Use a smaller block or fewer rows"
        subject = f"A search of {len(layout.weights):,} weights on {len(oracle.X):,} samples"
        self._sampler.require(qubits, subject, advice)
        return oracle

    def _has_shortcut(self, oracle: Oracle) -> bool:
        return self._sampler.target.is_ideal and oracle.is_exact

    def _sample(self, oracle: Oracle, min_correct: int, iterations: int) -> int:
        """Return one shot's string. Rounds in a row that run the same circuit simulate it once."""
        sampler, key = self._sampler, (min_correct, iterations)
        with muted():  # a forward pass checks each candidate, and `fit` has its own warning
            if key not in oracle.last_outcomes:
                circuit = self._circuit(oracle, min_correct, iterations)
                if sampler.target.draws_own_shots(circuit.qubits):
                    return int(sampler.run(circuit, shots=1).argmax())
                oracle.last_outcomes = {key: sampler.exact(circuit)}
            return int(sampler.draw(oracle.last_outcomes[key], shots=1).argmax())

    def _circuit(self, oracle: Oracle, min_correct: int, iterations: int) -> Circuit:
        build = oracle.shortcut_circuit if self._has_shortcut(oracle) else oracle.search_circuit
        return build(min_correct, iterations)


def _check_iterations(iterations: int) -> int:
    if whole_number(iterations, "iterations", minimum=0) > _MAX_ITERATIONS:
        raise LimitError(f"iterations is past the limit of {_MAX_ITERATIONS:,}. Use fewer.")
    return int(iterations)


def _check_threshold(min_correct: int | None, oracle: Oracle) -> int:
    if min_correct is None:
        return len(oracle.X)
    if whole_number(min_correct, "min_correct", minimum=0) > len(oracle.X):
        raise InputError(
            f"min_correct is {min_correct}, but there are only {len(oracle.X)} samples."
        )
    return int(min_correct)
