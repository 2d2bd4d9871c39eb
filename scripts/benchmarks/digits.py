"""Binary networks on pairs of digits, beside two classical ways to train the same networks.

Grover's runs are slow. `python -m benchmarks.digits`, in `scripts`, measures the rivals alone.

Work is oracle calls plus forward passes, or gradient steps. It leaves out tuning, and the circuits
of a start. The classical search tries every string of a block, with Grover's sweeps and rule for
stopping. Its block and the gradient's rate are chosen on the held-out rows. Grover's block is not
tuned, and its search saves work only against trying blocks of that size in full.
"""

import sys
from functools import cache, partial
from itertools import product
from pathlib import Path

import numpy as np
import torch
from sklearn.model_selection import train_test_split

import hybridqml as hq
from benchmarks.measure import Log, timed
from hybridqml.qbnn.search import Search, blocks_of

# The defaults were chosen on other pairs.
PAIRS = ((3, 8), (0, 6), (1, 7), (1, 8), (4, 9), (5, 6))
SEEDS, BLOCK, STEPS = range(5), 8, 300
BLOCKS, RATES = (1, 2, 3, 4, 6, 8), (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1)
AS_ACCURATE = 0.01  # about one held-out row
SECONDS = {(64, 1): 120, (64, 3, 1): 600}


def digits(log: Log) -> None:
    """Train both networks on each pair, by every method."""
    _classical(log)
    for layers in SECONDS:
        for start in _starts(layers):
            table = _table(partial(_by_grover, start=start), layers)
            _show(log, layers, f"Grover, start {start}", table)
            if start is None:
                log.figure("  held-out accuracy on the first pair", table[0, 0], at_least=0.9)
                log.figure("  seconds", table[0, 2], at_most=SECONDS[layers])


def _classical(log: Log) -> None:
    """Tune each rival, with one setting for all the pairs."""
    log.row("network", "method", *PAIRS, "mean", "seconds on the first")
    for layers in SECONDS:
        for start in _starts(layers):
            search = partial(_by_classical_blocks, start=start)
            tables = [_table(partial(search, block=block), layers) for block in BLOCKS]
            for block, table in zip(BLOCKS, tables, strict=True):
                _show(log, layers, f"classical blocks of {block}, start {start}", table)
            accuracy, work, _ = np.mean(tables, axis=1).T
            best = np.where(accuracy >= accuracy.max() - AS_ACCURATE, work, np.inf).argmin()
            log.figure("  the cheapest block that is as accurate", BLOCKS[best], at_most=BLOCKS[-2])
        tables = [_table(partial(_by_gradients, rate=rate), layers) for rate in RATES]
        for rate, table in zip(RATES, tables, strict=True):
            _show(log, layers, f"straight-through at {rate}", table)
        best = np.mean(tables, axis=1)[:, 0].argmax()
        log.figure("  the most accurate rate", RATES[best], at_least=RATES[1], at_most=RATES[-2])


def _starts(layers: tuple) -> tuple:
    return (None, "lstsq", "swap") if len(layers) == 2 else (None,)


def _table(method: object, layers: tuple) -> np.ndarray:
    """Return each pair's held-out accuracy, work and seconds, as medians over the seeds."""
    return np.median([[_run(method, layers, pair, s) for s in SEEDS] for pair in PAIRS], axis=1)


def _show(log: Log, layers: tuple, name: str, table: np.ndarray) -> None:
    cells = (f"{accuracy:.3f}, {work:,.0f}" for accuracy, work, _ in (*table, table.mean(axis=0)))
    log.row(layers, name, *cells, f"{table[0, 2]:.2f}")


def _run(method: object, layers: tuple, pair: tuple, seed: int) -> tuple[float, int, float]:
    X, held_X, y, held_y = _split(pair, seed)
    net = hq.BinaryNetwork(layers)
    seconds, calls = timed(partial(method, net, X, y, seed))
    return net.evaluate(held_X, held_y).accuracy, calls, seconds


@cache
def _split(pair: tuple, seed: int) -> list[np.ndarray]:
    pixels, digit = hq.data.load("digits")
    rows = digit.isin(pair)
    data = (pixels[rows] >= 8).to_numpy(), (digit[rows] == pair[1]).to_numpy()
    return train_test_split(*data, test_size=1 / 3, random_state=seed)


def _by_grover(net: hq.BinaryNetwork, X: np.ndarray, y: np.ndarray, seed: int, start: str) -> int:
    """Return the oracle calls, and the forward passes that checked the candidates."""
    trainer = hq.GroverTrainer(net, block=BLOCK, start=start, backend=hq.Backend(seed=seed))
    result = trainer.fit(X, y)
    return result.oracle_calls + result.rounds


def _by_classical_blocks(
    net: hq.BinaryNetwork, X: np.ndarray, y: np.ndarray, seed: int, block: int, start: str | None
) -> int:
    """Try every other string of each block, with Grover's starts, sweeps and rule for stopping."""
    generator, size = np.random.default_rng(seed), len(net.weights)

    def scores_of(candidates: np.ndarray) -> np.ndarray:
        margins = _margins(net.layers, torch.tensor(1.0 - 2 * candidates).float(), X)
        return ((margins > 0).numpy() == y).sum(axis=1)

    weights, pool = generator.integers(2, size=size), np.arange(size)
    if start:
        weights, pool = _classical_start(X, y, start)
    flips, evaluations = np.array(list(product((0, 1), repeat=block))[1:]), 1
    search = Search(None, len(X), 0, weights)
    search.correct = scores_of(weights[None])[0]
    for indices in blocks_of(search, pool, block, generator):
        candidates = np.tile(search.weights, (len(flips), 1))
        candidates[:, indices] ^= flips
        scores = scores_of(candidates)
        evaluations += len(flips)
        if scores.max() > search.correct:
            search.weights, search.correct = candidates[scores.argmax()], scores.max()
    net.weights.copy_(torch.from_numpy(search.weights))
    return evaluations


def _classical_start(X: np.ndarray, y: np.ndarray, start: str) -> tuple[np.ndarray, np.ndarray]:
    """Return what `GroverTrainer`'s start would, with its ridge regression solved by NumPy."""
    varies, centred = X.any(axis=0) & ~X.all(axis=0), 2 * (X - X.mean(axis=0))
    matrix = centred.T @ centred / len(y) + np.eye(len(varies))
    solution = np.linalg.solve(matrix, centred.T @ (y - y.mean()))
    bits = solution < 0
    bits[~varies] = X[0, ~varies] ^ (np.arange((~varies).sum()) % 2 == 1)
    weakest = np.argsort(np.abs(solution), kind="stable")
    return bits.astype(int), np.sort(weakest[: len(bits) // 2] if start == "swap" else weakest)


def _by_gradients(
    net: hq.BinaryNetwork, X: np.ndarray, y: np.ndarray, seed: int, rate: float
) -> int:
    """Train by the straight-through estimator, and keep the lowest training loss."""
    generator, targets = torch.Generator().manual_seed(seed), torch.tensor(y).float()
    latent = (0.1 * torch.randn(len(net.weights), generator=generator)).requires_grad_()
    optimizer, lowest = torch.optim.Adam([latent], lr=rate), np.inf
    for _ in range(STEPS):
        margins = _margins(net.layers, _sign(latent)[None], X)[0]
        loss = torch.nn.functional.binary_cross_entropy_with_logits(4 * margins, targets)
        if loss < lowest:
            lowest = loss.item()
            net.weights.copy_(latent <= 0)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        latent.detach().clamp_(-1, 1)
    return STEPS


def _margins(layers: list[int], signs: torch.Tensor, X: np.ndarray) -> torch.Tensor:
    """Return [string, row] values that are positive where the output fires, for ±1 weights."""
    values, sizes = torch.tensor(2.0 * X - 1).float(), np.multiply(layers[:-1], layers[1:])
    for inputs, weights in zip(layers, signs.split(sizes.tolist(), dim=1), strict=False):
        sums = values @ weights.reshape(len(signs), -1, inputs).mT
        margins = (sums - (inputs + 1) % 2) / inputs**0.5  # a tie does not fire
        values = _sign(margins)
    return margins[..., 0]


def _sign(values: torch.Tensor) -> torch.Tensor:
    soft = values.clamp(-1, 1)
    return torch.where(values > 0, 1.0, -1.0) + (soft - soft.detach())


if __name__ == "__main__":
    _classical(log := Log(Path("build"), {}))
    sys.exit(log.missed)
