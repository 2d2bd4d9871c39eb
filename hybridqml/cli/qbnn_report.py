"""What `hybridqml qbnn` reports, beside always naming the commonest class."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from hybridqml._files import printable
from hybridqml.cli import output
from hybridqml.qbnn.tally import class_names, commonest, tally

if TYPE_CHECKING:
    from hybridqml import GroverClassifier
    from hybridqml.cli.bits import LabelledRows

_RATIOS = ("precision", "sensitivity", "specificity", "f1")
_TABULATED_CLASSES = 16


def facts_of(model: GroverClassifier, examples: LabelledRows) -> dict[str, Any]:
    """Return the fields of `--json`. Of several networks, the weights are joined."""
    results, training = model.results_, examples.part(held_out=False)
    usual, bounds = commonest(training[1])[0], [found.failure_probability for found in results]
    is_split = examples.is_held_out.any()
    return {
        "weights": "".join(str(bit) for found in results for bit in found.weights.tolist()),
        **_scores(model, *training, usual),
        "oracle_calls": sum(found.oracle_calls for found in results),
        "failure_probability": None if None in bounds else math.fsum(filter(None, bounds)),
        "qubits": max(found.qubits for found in results),
        "is_local": any(found.is_local for found in results),
        "searches": sum(found.searches for found in results),
        "networks": len(results),
        "feature_names": list(examples.X.columns),
        "target_names": target_names(examples),
        "held_out": _scores(model, *examples.part(held_out=True), usual) if is_split else None,
    }


def target_names(examples: LabelledRows) -> list[str]:
    """Return the column of the classes, or those of the outputs' bits."""
    labels = examples.labels
    return [str(name) for name in (labels.columns if labels.ndim > 1 else [labels.name])]


def by_class(true: Any, predicted: Any, order: list[str], usual: str) -> dict[str, Any]:
    """Count each row once, and score always naming the class `usual`."""
    names, counts = tally(true, predicted, order)
    return {
        "classes": names,
        "class_confusion": counts.tolist(),
        "class_accuracy": int(counts.trace()) / len(true),
        "commonest_class": usual,
        "commonest_accuracy": class_names(true).count(usual) / len(true),
    }


def _scores(model: GroverClassifier, X: Any, y: Any, usual: str) -> dict[str, Any]:
    from hybridqml.qbnn.classifier import class_indices, voters_of

    order = class_names(model.classes_) if y.ndim == 1 else []
    counted = by_class(y, model.predict(X), order, usual)
    scores: dict[str, Any] = {"correct": int(np.trace(counted["class_confusion"]))}
    scores |= dict.fromkeys(("confusion", *_RATIOS))
    # With --pairs, a rare class may be among the held-out rows alone.
    if len(voters_of(model)) == 1 and (not order or counted["classes"] == order):
        voter, labels = voters_of(model)[0], class_indices(y, model.classes_) if order else y
        found = voter.network.evaluate(*voter.samples(X.to_numpy(float), labels))
        ratios = {name: getattr(found, name) for name in _RATIOS}
        scores = {"correct": found.correct, "confusion": found.confusion.tolist()}
        scores |= {name: None if math.isnan(ratio) else ratio for name, ratio in ratios.items()}
    accuracy = scores["correct"] / len(X)
    return {"samples": len(X), **scores, "accuracy": accuracy, **counted}


def show(facts: dict[str, Any]) -> None:
    """Write the facts for a person."""
    is_one = facts["networks"] == 1
    subject = (
        f"Weights {facts['weights']}" if is_one else f"The votes of {facts['networks']} networks"
    )
    output.show(f"{subject} get {facts['correct']} of {facts['samples']} rows right.")
    show_accuracy(facts, "these rows")
    if facts["failure_probability"]:
        output.show(
            "The chance that other weights of the same network do better is below "
            f"{facts['failure_probability']:g}."
        )
    searched = (
        f"{2 ** len(facts['weights']):,} weight strings"
        if facts["searches"] == 1 and not facts["is_local"]
        else f"{facts['searches']:,} block(s) of weights"
    )
    output.show(
        f"{facts['oracle_calls']:,} oracle calls on {facts['qubits']} qubits searched {searched}."
    )
    if facts["is_local"]:
        output.show("This optimum is local: better weights may exist.")
    judged = facts["held_out"] or facts
    if facts["held_out"]:
        output.show()
        show_accuracy(judged, f"{judged['samples']} held-out rows")
    has_one_output = judged["confusion"] and np.sum(judged["confusion"]) == judged["samples"]
    if has_one_output and (known := [name for name in _RATIOS if judged[name] is not None]):
        ratios = ", ".join(f"{name} {judged[name]:.3f}" for name in known)
        output.show(f"For class {judged['classes'][1]!r}: {ratios}")
    show_classes(judged, facts["target_names"])


def show_accuracy(scores: dict[str, Any], rows: str) -> None:
    """Write an accuracy beside the commonest class's."""
    accuracy, plain = scores["class_accuracy"], scores["commonest_accuracy"]
    if accuracy != scores.get("accuracy", accuracy):
        output.show(
            f"On {rows}, every output is right in {scores['accuracy']:.1%}. Naming the class of "
            f"the strongest output, the accuracy is {accuracy:.1%}."
        )
    else:
        output.show(f"On {rows}, the accuracy is {accuracy:.1%}.")
    verdict = "" if accuracy > plain else ", so this is no better than that"
    output.show(
        f"Always naming the commonest class, {scores['commonest_class']!r}, gets "
        f"{plain:.1%}{verdict}."
    )


def show_classes(scores: dict[str, Any], targets: list[str]) -> None:
    """Write the rows by true and predicted class."""
    names, counts = [printable(name) for name in scores["classes"]], scores["class_confusion"]
    output.show()
    if len(targets) > 1:
        output.show(f"A class is the bits of {', '.join(map(repr, targets))}.")
    if len(names) > _TABULATED_CLASSES:
        headings = ["rows", "predicted right"]
        counts = [[sum(row), row[index]] for index, row in enumerate(counts)]
    else:
        headings = [f"predicted {name}" for name in names]
    rows = [[f"label {name}", *map(str, row)] for name, row in zip(names, counts, strict=True)]
    output.show_table(["", *headings], rows)
