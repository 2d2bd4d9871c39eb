"""Classical shadows, as a batch with one shot in a random basis for each row."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.measurements import ClassicalShadowMP, ShadowExpvalMP

from hybridqml._inputs import Array
from hybridqml.backend.program.observables import sentence_of
from hybridqml.backend.program.refusal import not_supported

SHADOWS = (ClassicalShadowMP, ShadowExpvalMP)

_LETTERS = "XYZ"  # in the order of PennyLane's recipes
_RZ_ANGLES, _RY_ANGLES = np.array([[0, -1, 0], [-1, -1, 0]]) * np.pi / 2

Split = tuple[list[Any], Callable[[Sequence[Any]], Any]]


@qml.transform
def split_shadows(tape: Any) -> Split:
    """Give each shadow, and each entry of a shot vector, a tape of its own."""
    if not any(isinstance(each, SHADOWS) for each in tape.measurements):
        return [tape], lambda results: results[0]
    if not tape.shots:
        raise not_supported("A classical shadow without shots", "Use qml.set_shots(qnode, 1000).")
    if tape.batch_size is not None:
        rows, join = qml.transforms.broadcast_expand(tape)
        tapes, join_rows = split_shadows(rows)
        return list(tapes), lambda results: join(join_rows(results))
    parts = [_part(tape, each, shots) for shots in tape.shots for each in tape.measurements]

    def combine(results: Sequence[Any]) -> Any:
        found = iter(finish(result) for (_, finish), result in zip(parts, results, strict=True))
        entries = [tuple(next(found) for _ in tape.measurements) for _ in tape.shots]
        entries = [each[0] if len(each) == 1 else each for each in entries]
        return tuple(entries) if tape.shots.has_partitioned_shots else entries[0]

    return [part for part, _ in parts], combine


def _part(tape: Any, measurement: Any, shots: int) -> tuple[Any, Callable[[Any], Any]]:
    if not isinstance(measurement, SHADOWS):
        return tape.copy(measurements=[measurement], shots=shots), lambda result: result
    wires = measurement.wires
    # As on default.qubit, so that one seed gives the same recipes on both.
    recipes = np.random.RandomState(measurement.seed).randint(0, 3, (shots, len(wires)))
    gates = list(tape.operations)
    for wire, own in zip(wires, recipes.T, strict=True):
        gates += [qml.RZ(_RZ_ANGLES[own], wire), qml.RY(_RY_ANGLES[own], wire)]
    finish: Callable[[Any], Any]
    if isinstance(measurement, ClassicalShadowMP):
        reads, finish = [qml.sample(wires=wires)], partial(_bits_and_recipes, recipes)
    else:
        reads, finish = _expectations(measurement, recipes)
    return tape.copy(operations=gates, measurements=reads, shots=1), finish


def _bits_and_recipes(recipes: Array, bits: Any) -> Array:
    return np.stack([np.reshape(qml.math.unwrap([bits])[0], recipes.shape), recipes]).astype(
        np.int8
    )


def _expectations(measurement: Any, recipes: Array) -> tuple[list[Any], Callable[[Any], Any]]:
    """Read each word's parity in every row. It counts, 3ᵏ times, where the recipe matches it."""
    is_single = isinstance(measurement.H, qml.operation.Operator)
    sentences = [sentence_of(each) for each in ([measurement.H] if is_single else measurement.H)]
    words, wires = list({word: None for each in sentences for word in each}), measurement.wires
    parities = [
        qml.pauli.PauliWord(dict.fromkeys(word, "Z")).operation(wires[:1]) for word in words
    ]

    def estimate(word: Any, values: Any) -> Any:
        letters = [_LETTERS.index(letter) for letter in word.values()]
        weights = 3.0 ** len(word) * (recipes[:, wires.indices(list(word))] == letters).all(axis=1)
        terms = values * qml.math.convert_like(weights, values)
        parts = np.array_split(np.arange(len(recipes)), measurement.k)
        means = sorted(qml.math.mean(terms[part]) for part in parts)
        return (means[len(means) // 2] + means[(len(means) - 1) // 2]) / 2  # their median

    def finish(results: Any) -> Any:
        pairs = zip(words, [results] if len(words) == 1 else results, strict=True)
        means = {word: estimate(word, values) for word, values in pairs}
        totals = [sum(qml.math.real(c) * means[w] for w, c in each.items()) for each in sentences]
        return totals[0] if is_single else qml.math.stack(totals)

    return list(map(qml.expval, parities)), finish
