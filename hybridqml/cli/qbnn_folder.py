"""The folder of `hybridqml qbnn --out`, which holds the files of one run only."""

from __future__ import annotations

import io
import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hybridqml._files import image_bytes
from hybridqml.cli import output
from hybridqml.cli.qbnn_report import target_names
from hybridqml.errors import InputError
from hybridqml.qbnn.tally import commonest

if TYPE_CHECKING:
    from hybridqml import GroverClassifier
    from hybridqml.cli.bits import LabelledRows

_CLASSIFIER = "classifier.json"
FILES = (
    _CLASSIFIER,
    "network.pt",
    "cuts.json",
    "confusion.png",
    "weights.png",
    "probabilities.png",
)


def check(folder: Path) -> None:
    """Refuse a folder in which some file could not be written."""
    output.check_writable(folder, is_folder=True)
    for name in FILES:
        if (folder / name).is_dir():
            raise InputError(f"Cannot write {folder / name}: it is a folder. Move it away.")


def figures(
    model: GroverClassifier, examples: LabelledRows, facts: dict[str, Any]
) -> dict[str, bytes]:
    """Return the plots of a finished run."""
    from hybridqml import GroverTrainer, plot_probabilities
    from hybridqml.qbnn.classifier import class_indices, voters_of
    from hybridqml.qbnn.plots import plot_confusion

    judged = facts["held_out"] or facts
    counts = np.array(judged["class_confusion"])
    drawn = {
        "confusion.png": plot_confusion(judged["classes"], counts, judged["commonest_accuracy"])
    }
    if len(targets := facts["target_names"]) > 1:
        from hybridqml._plotting import literal

        drawn["confusion.png"].supxlabel(f"Bits of {literal(', '.join(targets))}", size="small")
    if model.network is not None:
        (voter,) = voters_of(model)
        drawn["weights.png"] = voter.network.plot_weights()
        if not model.block and model.start != "swap":
            X, y = examples.part(held_out=False)
            labels = y if y.ndim > 1 else class_indices(y, model.classes_)
            trainer = GroverTrainer(
                voter.network, method=model.method, layout=model.layout, backend=model.backend
            )
            samples = voter.samples(X.to_numpy(float), labels)
            amplified = trainer.probabilities(*samples, min_correct=facts["correct"])
            drawn["probabilities.png"] = plot_probabilities(amplified)
    return {name: image_bytes(figure, "png") for name, figure in drawn.items()}


def save(
    folder: Path,
    model: GroverClassifier,
    examples: LabelledRows,
    plots: dict[str, bytes],
    is_finished: bool,
) -> None:
    """Write a run, and remove what is left of the one before."""
    import torch

    from hybridqml._random import despite_interrupts
    from hybridqml.qbnn.classifier import to_bytes, voters_of

    usual = commonest(examples.part(held_out=False)[1])[0]
    about: dict[str, Any] = {"target_names": target_names(examples), "commonest_class": usual}
    about["names_as_written"] = True
    files = {_CLASSIFIER: to_bytes(model, is_finished=is_finished, **about), **plots}
    if model.network is not None:
        (voter,) = voters_of(model)
        torch.save(voter.network.state_dict(), file := io.BytesIO())
        cuts = dict(zip(examples.X.columns, voter.cuts or (), strict=False))
        files["network.pt"] = file.getvalue()
        files["cuts.json"] = json.dumps(
            {"format_version": 1, "one_if_above": cuts}, indent=2
        ).encode()

    def write() -> None:
        output.save_files(folder, files)
        for path in (folder / name for name in FILES if name not in files):
            try:
                path.unlink(missing_ok=True)
            except OSError as error:
                raise InputError(
                    f"Cannot remove {path}, left by an earlier run: {error.strerror}. Delete it."
                ) from error

    despite_interrupts(write)


def save_interrupted(folder: Path, model: GroverClassifier, examples: LabelledRows) -> None:
    """Keep the best weights so far, unless that would replace a finished run."""
    if _may_be_finished(folder):
        output.say(f"Interrupted. Nothing was saved, so the earlier run in {folder} is as it was.")
    else:
        output.say("Interrupted. Saving the best weights so far, marked as unfinished.")
        save(folder, model, examples, {}, is_finished=False)


def _may_be_finished(folder: Path) -> bool:
    try:
        return json.loads((folder / _CLASSIFIER).read_bytes())["is_finished"] is not False
    except (OSError, ValueError, LookupError, TypeError):
        # Earlier releases left no mark.
        return any((folder / name).exists() for name in FILES)
