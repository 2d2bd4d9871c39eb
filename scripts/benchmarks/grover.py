"""Training binary networks: time, size, oracle calls, and accuracy as a classifier.

Times are by the simulator's shortcut. An oracle call runs the network twice on every row, in
reversible gates. With the forward passes that check its candidates, the search does more work at
4 weights than trying all 16 strings.
"""

from functools import partial

import numpy as np
import torch
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import StratifiedKFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import hybridqml as hq
from benchmarks.measure import Log, peak_gib, timed
from hybridqml._plotting import new_figure
from hybridqml.data.bundled import NETWORKS
from hybridqml.qbnn.network import neurons_of


def edges(log: Log) -> None:
    """Fit the thesis's two edge detectors."""
    for (name, shape), limit in zip(NETWORKS.items(), (10, 60), strict=True):
        net, data = hq.BinaryNetwork(**shape), hq.data.load(name)
        seconds, result = timed(partial(_trainer(net, 0).fit, *data))
        log.figure(
            f"{name}: {result.correct} of 16 right in {result.oracle_calls} calls, s",
            seconds,
            at_most=limit,
        )
        log.figure("  exhaustive search, s", timed(partial(_best_by_trying_all, net, *data))[0])
    log.figure("Peak GiB", peak_gib(), at_most=2)


def largest(log: Log) -> None:
    """Fit 16 random rows. No string is perfect, so the search must run to its end."""
    for net in (hq.BinaryNetwork([inputs, 2, 1]) for inputs in (7, 8)):
        data = _unlearnable(net.layers[0], 16, seed=0)
        seconds, result = timed(partial(_trainer(net, 0).fit, *data))
        limit = 300 if len(net.weights) <= 16 else np.inf
        log.figure(f"{len(net.weights)} weights, {result.qubits} qubits, s", seconds, at_most=limit)
        log.figure("  peak GiB", peak_gib())
        exhaustive, best = timed(partial(_best_by_trying_all, net, *data))
        log.figure("  exhaustive search, s", exhaustive)
        log.figure("  rows right", result.correct, at_least=best)


def calls(log: Log) -> None:
    """Plot the oracle calls against the weights."""
    weights, medians, checked = np.arange(4, 15, 2), [], []
    for count in weights.tolist():
        net = hq.BinaryNetwork([count, 1])
        fits = [_trainer(net, seed).fit(*_unlearnable(count, 7, seed)) for seed in range(3)]
        medians.append(np.median([fit.oracle_calls for fit in fits]))
        checked.append(np.median([fit.oracle_calls + fit.rounds for fit in fits]))
        log.figure(
            f"{count} weights, median calls over √(2^W)", medians[-1] / 2 ** (count / 2), at_most=4
        )
        log.figure("  forward passes that check candidates", np.median([f.rounds for f in fits]))
    slope, offset = np.polyfit(weights, np.log2(medians), 1)
    log.figure("Calls grow as 2^(cW), with c", slope, at_least=0.4, at_most=0.6)
    figure, axes = new_figure()
    axes.semilogy(
        weights, 2.0**weights, "s-", color="0.4", label="exhaustive search: 2^W forward passes"
    )
    axes.semilogy(
        weights, medians, "o", color="C3", label="Grover search: oracle calls, median of 3"
    )
    axes.semilogy(weights, 2 ** (offset + slope * weights), "C3--", label=f"fit: 2^({slope:.2f} W)")
    axes.semilogy(weights, checked, "x:", color="C0", label="the same, plus its forward passes")
    axes.set(xlabel="weights, W", ylabel="calls")
    axes.legend()
    log.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(log.out / "oracle-calls.png", dpi=110)


def oracle_gates(log: Log) -> None:
    """Plot the elementary gates of one iteration, for one neuron and eight rows."""
    sizes = {"compact": [3, 4, 6, 8, 10, 16, 32, 64, 128], "textbook": [3, 4, 6, 8, 10]}
    labels = {"compact": "counters and comparators", "textbook": "the thesis's circuit"}
    figure, axes = new_figure()
    for layout, weights in sizes.items():
        trainers = (hq.GroverTrainer(hq.BinaryNetwork([w, 1]), layout=layout) for w in weights)
        gates = [t.resources(*_unlearnable(t.net.layers[0], 8, 0)).gates for t in trainers]
        log.row(layout, *(f"{w}: {g:,}" for w, g in zip(weights, gates, strict=True)))
        axes.loglog(weights, gates, "o-", label=labels[layout])
    axes.set(xlabel="weights", ylabel="U3 and CNOT gates in one iteration")
    axes.set_xticks(sizes["compact"], map(str, sizes["compact"]))
    axes.set_xticks([], minor=True)
    axes.legend()
    log.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(log.out / "oracle-gates.png", dpi=110)


def classifier(log: Log) -> None:
    """Cross-validate `GroverClassifier` in a pipeline, beside two controls. Nothing is tuned."""
    pixels, digit = hq.data.load("digits")
    tasks = {"iris": hq.data.load("iris"), "digits 0 to 3": (pixels[digit < 4], digit[digit < 4])}
    models = {
        "commonest class": DummyClassifier(),
        "logistic regression": LogisticRegression(),
        "GroverClassifier": hq.GroverClassifier(random_state=0),
    }
    folds = StratifiedKFold(3, shuffle=True, random_state=0)
    log.row("data", "model", "accuracy", "lowest fold", "highest fold", "seconds a fit")
    for task, (X, y) in tasks.items():
        means = {}
        for name, model in models.items():
            pipeline = make_pipeline(StandardScaler(), model)
            found = cross_validate(pipeline, X, y, cv=folds, error_score="raise")
            scores, seconds = found["test_score"], found["fit_time"].mean()
            means[name] = scores.mean()
            shown = (f"{score:.3f}" for score in (scores.mean(), scores.min(), scores.max()))
            log.row(task, name, *shown, f"{seconds:.2f}")
        gain = means["GroverClassifier"] - means["commonest class"]
        log.figure("  accuracy above the commonest class's", gain, at_least=0.01)


def _trainer(net: hq.BinaryNetwork, seed: int) -> hq.GroverTrainer:
    return hq.GroverTrainer(net, backend=hq.Backend(seed=seed))


def _unlearnable(inputs: int, rows: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    X, y = rng.integers(2, size=(rows, inputs)), rng.integers(2, size=rows)
    X[0], y[0] = X[1], 1 - y[1]
    return X, y


def _best_by_trying_all(net: hq.BinaryNetwork, X: object, y: object) -> int:
    """Score all strings at once in torch, as a classical machine would."""
    strings, values = (
        torch.arange(2 ** len(net.weights))[:, None],
        list(torch.tensor(np.asarray(X)).T.bool()),
    )
    for layer in neurons_of(net):
        sums = [
            sum(
                (values[i] ^ (strings >> w & 1).bool()).to(torch.int8)
                for i, w in zip(n.inputs, n.weights, strict=True)
            )
            for n in layer
        ]
        values = [total >= neuron.threshold for total, neuron in zip(sums, layer, strict=True)]
    return int((values[0] == torch.tensor(np.asarray(y))).sum(dim=1).max())
