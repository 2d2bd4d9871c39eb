"""A scikit-learn classifier made of binary networks that Grover search trains."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import check_random_state
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from hybridqml._files import write_atomically
from hybridqml._inputs import Array, ArrayLike, shape_of, whole_number
from hybridqml._progress import progress_bar
from hybridqml.backend import Backend, check_backend, with_seed
from hybridqml.errors import InputError
from hybridqml.qbnn import saved
from hybridqml.qbnn.names import in_order, names_of
from hybridqml.qbnn.network import BinaryNetwork, as_bits
from hybridqml.qbnn.tally import commonest
from hybridqml.qbnn.trainer import GroverTrainer
from hybridqml.qbnn.voters import Voter, given_voter, pair_voter

_FEW_COLUMNS = 16  # past this, three inputs per column would make the search slow
_PLAIN_OPTIONS = ("block", "n_cuts", "binarize", "start", "method", "layout")


class GroverClassifier(ClassifierMixin, BaseEstimator):
    """Classify rows of numbers by binary networks that Grover search trains.

    Each pair of classes gets a `BinaryNetwork`, trained by `GroverTrainer` on that pair's rows,
    and the networks vote. Every weight is a circuit's outcome or part of the random start. Cutting
    columns into bits, checking each outcome, and predicting are classical.

    Ten classes thus need 45 networks. A tie goes to the class that won its votes more clearly. A
    pair's two classes count equally in placing its cuts. A few more inputs are always 1, so that a
    network can lean toward one class.

    Args:
        hidden_layer_sizes: The neurons of each hidden layer. By default there is only the output.
        block: Search this many weights at a time, to a local optimum. `None` searches all at
            once, which takes up to about 18.
        backend: Where to run. Each fit starts again from its seed.
        random_state: Seeds the starting weights and the shots, in place of the backend's seed.
        n_cuts: Cut each column at up to this many quantiles, for one input each. The default is 3
            for up to 16 columns, and otherwise 1.
        network: Train a copy of this one network instead. It has an input per column, cut at the
            median, and one output for two classes or one per class. `y` may then also hold a
            column of bits per output. A frame's columns are matched by name, in any order.
        binarize: With `network`, `False` takes columns that are bits already, and refuses others.
        start: As for `GroverTrainer`.
        method: As for `GroverTrainer`.
        layout: As for `GroverTrainer`.

    Attributes:
        classes_: The classes.
        results_: The `TrainingResult` of each network.
        commonest_accuracy_: The share of the training rows in the commonest class. A classifier
            that scores no more has learnt nothing of use.

    Examples:
        >>> import hybridqml as hq
        >>> sizes, kinds = [[1.0], [1.5], [4.0], [5.0]], ["small", "small", "big", "big"]
        >>> model = hq.GroverClassifier(random_state=0).fit(sizes, kinds)
        >>> model.predict([[0.5], [6.0]]).tolist()
        ['small', 'big']
    """

    classes_: Array
    n_features_in_: int
    feature_names_in_: Array

    def __init__(
        self,
        hidden_layer_sizes: Sequence[int] | int = (),
        *,
        block: int | None = 8,
        backend: Backend | None = None,
        random_state: Any = None,
        n_cuts: int | None = None,
        network: BinaryNetwork | None = None,
        binarize: bool = True,
        start: str | None = None,
        method: str = "counting",
        layout: str = "compact",
    ) -> None:
        self.hidden_layer_sizes = hidden_layer_sizes
        self.block = block
        self.backend = backend
        self.random_state = random_state
        self.n_cuts = n_cuts
        self.network = network
        self.binarize = binarize
        self.start = start
        self.method = method
        self.layout = layout

    @property
    def networks_(self) -> list[BinaryNetwork]:
        """The trained networks, for the pairs of classes (0, 1), (0, 2), …, (1, 2), …."""
        check_is_fitted(self)
        return [voter.network for voter in self._voters]

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Train on rows of numbers and their classes. After Ctrl-C, an earlier fit still stands."""
        before = dict(vars(self))
        try:
            self._train(*self._prepare(X, y))
        except BaseException:
            self.__dict__ = before
            raise
        return self

    def decision_function(self, X: ArrayLike) -> Array:
        """Return a score per class, or for two classes one that is positive for the second."""
        check_is_fitted(self)
        if self.network is not None:
            X = in_order(X, getattr(self, "feature_names_in_", None))
        with _as_input_errors():
            X = validate_data(self, X, reset=False, dtype=np.float64)
        if len(self._voters) == 1:
            margins = self._voters[0].margins(X)
            return margins[:, 0] if margins.shape[1] == 1 else margins
        scores = np.zeros((len(X), len(self.classes_)))
        for voter in self._voters:
            margins = voter.margins(X) * [-1, 1]
            # The margins settle ties. Together they are worth less than half a vote.
            scores[:, voter.classes] += (margins > 0) + margins / (2 * len(self.classes_))
        return scores

    def predict(self, X: ArrayLike) -> Array:
        """Return each row's class, by classical forward passes."""
        scores = self.decision_function(X)
        if not self._voters[0].classes:
            return (scores > 0).astype(int)
        return np.asarray(
            self.classes_[scores.argmax(axis=1) if scores.ndim > 1 else (scores > 0).astype(int)]
        )

    def save(self, path: str | Path) -> None:
        """Write what `predict` needs to a JSON file. The backend and `results_` are left out."""
        check_is_fitted(self)
        write_atomically({Path(path): to_bytes(self)})

    @classmethod
    def load(cls, path: str | Path) -> Self:
        """Open what `save` wrote, or a folder that `hybridqml qbnn --out` wrote.

        If the command had `--one-hot`, make those columns yourself, named as in `colour=red`.
        """
        restore(model := cls(), path)
        return model

    def _prepare(
        self, X: ArrayLike, y: ArrayLike, classes: Array | None = None
    ) -> tuple[Array, Array]:
        """Build the untrained networks, and return the rows and the indices of their classes.

        `classes` gives their order, and may hold some that no row has.
        """
        hidden = self._check_options()
        has_columns = self.network is not None and shape_of(y)[1:] > (1,)
        X, columns = self._matched(X)
        with _as_input_errors():
            X, y = validate_data(self, X, y, dtype=np.float64, multi_output=has_columns)
            if has_columns:
                y, self.classes_ = as_bits(y, "y", (2,)), np.array([0, 1])
            else:
                y = self._indices(y, classes)
        self.commonest_accuracy_ = commonest(y)[1] / len(y)
        if self.network is not None:
            self._check_network(self.network, y)
            count = 0 if has_columns else len(self.classes_)
            self._voters = [given_voter(self.network, X, columns, count, self.binarize)]
        else:
            cuts = self.n_cuts or (3 if X.shape[1] <= _FEW_COLUMNS else 1)
            pairs = combinations(range(len(self.classes_)), 2)
            self._voters = [pair_voter(X, y, list(pair), hidden, cuts) for pair in pairs]
        return X, y

    def _matched(self, X: ArrayLike) -> tuple[ArrayLike, list[int] | None]:
        """Return the columns to keep and, if names decide it, which of them each input reads.

        A search by blocks goes on from the network's weights, so each input keeps its column.
        """
        if self.network is None or not self.block or not self.network.weights.any():
            return X, None
        known, given = self.network.feature_names, names_of(X)
        if known is None or given is None or given == known:
            return X, None
        in_order(X, known)  # refuses a frame that cannot be matched
        kept = [name for name in given if name in known]
        return X[kept], [kept.index(name) for name in known]

    def _train(self, X: Array, y: Array) -> None:
        backend = check_backend(self.backend)
        seed = backend.seed
        if self.random_state is not None:
            with _as_input_errors():
                seed = int(check_random_state(self.random_state).randint(2**31 - 1))
        backend, count = with_seed(backend, seed), len(self._voters)
        options: dict[str, Any] = {"method": self.method, "layout": self.layout}
        options |= {"block": self.block, "start": self.start}
        children = backend.spawn(count) if count > 1 else [backend]
        for child in children:
            child.jobs = backend.jobs  # the user's list, from which an interrupted fit goes on
        jobs = zip(self._voters, children, strict=True)
        self.results_ = []
        with progress_bar("Fitting", count, "network", jobs) as bar:
            for voter, own in bar:
                trainer = GroverTrainer(voter.network, backend=own, **options)
                try:
                    self.results_.append(trainer.fit(*voter.samples(X, y)))
                finally:
                    if self.network is not None and hasattr(self, "feature_names_in_"):
                        voter.network.feature_names = tuple(self.feature_names_in_[voter.columns])

    def _indices(self, y: Array, classes: Array | None) -> Array:
        if classes is None:
            if y.dtype == object and len({isinstance(label, str) for label in y}) > 1:
                raise InputError("y mixes text with numbers or gaps. Give every row a class name.")
            check_classification_targets(y)
            classes = np.unique(y)
        if len(classes) < 2:
            raise InputError("y holds only 1 class. Give rows of at least two classes.")
        self.classes_ = classes
        return class_indices(y, classes)

    def _check_options(self) -> list[int]:
        """Return the sizes of the hidden layers."""
        sizes: Any = self.hidden_layer_sizes
        if isinstance(sizes, numbers.Number | str) or not hasattr(sizes, "__iter__"):
            sizes = [sizes]
        hidden = [whole_number(size, "Each of hidden_layer_sizes") for size in sizes]
        if self.n_cuts is not None:
            whole_number(self.n_cuts, "n_cuts")
        if self.network is None:
            if not self.binarize:
                raise InputError("binarize=False needs a network. Pass one, or leave it out.")
        elif not isinstance(self.network, BinaryNetwork):
            kind = type(self.network).__name__
            raise InputError(f"network must be a hybridqml.BinaryNetwork, not {kind}.")
        elif hidden or self.n_cuts not in (None, 1):
            raise InputError(
                "network has its own layers, and one input per column. Leave out "
                "hidden_layer_sizes and n_cuts."
            )
        return hidden

    def _check_network(self, network: BinaryNetwork, y: Array) -> None:
        inputs, outputs = network.layers[0], network.layers[-1]
        if inputs != self.n_features_in_:
            raise InputError(
                f"X has {self.n_features_in_} columns, but the network has {inputs} inputs. "
                "They must match."
            )
        if y.ndim == 1 and len(self.classes_) != max(outputs, 2):
            raise InputError(
                f"y has {len(self.classes_)} classes, but the network has {outputs} output(s). "
                "Give it one output per class, or leave out network."
            )


def prepare_fit(
    model: GroverClassifier, X: ArrayLike, y: ArrayLike, classes: Array | None
) -> Callable[[], None]:
    """Build the untrained networks, and return a function that trains them.

    Unlike `fit`, it leaves the best weights so far in the model on Ctrl-C. `classes` gives their
    order, and may hold some that no row has.
    """
    return partial(model._train, *model._prepare(X, y, classes))


def voters_of(model: GroverClassifier) -> list[Voter]:
    """Return a fitted classifier's networks, each with its inputs and its classes."""
    return model._voters


def class_indices(y: Array, classes: Array) -> Array:
    """Return each label's place among the classes."""
    order = np.argsort(classes)
    return np.asarray(order[np.searchsorted(classes, y, sorter=order)])


def to_bytes(model: GroverClassifier, **extra: Any) -> bytes:
    """Return the content of a classifier's file, with any `extra` fields."""
    names = getattr(model, "feature_names_in_", None)
    content = {
        **extra,
        "features": model.n_features_in_,
        "feature_names": names,
        "classes": model.classes_,
        "options": {name: getattr(model, name) for name in ("hidden_layer_sizes", *_PLAIN_OPTIONS)},
        "is_own_network": model.network is not None,
        "networks": [saved.entry_of(voter) for voter in model._voters],
    }
    return saved.encode(content)


def restore(model: GroverClassifier, path: str | Path) -> dict[str, Any]:
    """Make a new classifier the one in a file or a folder, and return the file's fields."""
    with saved.reading(path) as content:
        _fill(model, content)
    return content


def _fill(model: GroverClassifier, content: dict[str, Any]) -> None:
    options, names = content["options"], content["feature_names"]
    model.set_params(**{name: options[name] for name in _PLAIN_OPTIONS})
    model.hidden_layer_sizes = tuple(np.atleast_1d(options["hidden_layer_sizes"]).tolist())
    model.classes_, model.n_features_in_ = np.array(content["classes"]), int(content["features"])
    model._voters = [saved.voter_from(entry) for entry in content["networks"]]
    if names is not None:
        if len(names) != model.n_features_in_ or not all(isinstance(n, str) for n in names):
            raise ValueError("the features' names do not fit")
        model.feature_names_in_ = np.array(names, dtype=object)
    for voter in model._voters:
        if not (
            all(0 <= index < len(model.classes_) for index in voter.classes)
            and all(0 <= index < model.n_features_in_ for index in voter.columns)
            and len(voter.classes) in (0, max(2, voter.network.layers[-1]))
        ):
            raise ValueError("a network's classes or columns do not fit")
    first = model._voters[0].network
    if content["is_own_network"]:
        model.network = first
        if names is not None:
            first.feature_names = tuple(names[index] for index in model._voters[0].columns)
    # A trial row makes any other damage show now, and not later on the user's rows.
    model.predict(_trial_row(model, names))


def _trial_row(model: GroverClassifier, names: list[str] | None) -> Any:
    import pandas as pd

    return pd.DataFrame(np.zeros((1, model.n_features_in_)), columns=names)


@contextmanager
def _as_input_errors() -> Iterator[None]:
    """Keep scikit-learn's words, which its users know, in the package's own error."""
    try:
        yield
    except InputError:
        raise
    except ValueError as error:
        raise InputError(str(error)) from error
