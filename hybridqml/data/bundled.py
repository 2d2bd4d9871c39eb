"""Data sets that need no download."""

from __future__ import annotations

from itertools import product
from typing import TYPE_CHECKING, Any

from hybridqml.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

_SCIKIT_LEARN = ("iris", "diabetes", "wine", "breast-cancer", "digits")

# Hoffnagle (2023). Each row ends with its entry of b.
SYSTEMS = {
    "thesis-ideal": [
        [3.75, 2.25, 1.25, -0.75, 1.5],
        [2.25, 3.75, 0.75, -1.25, 1.0],
        [1.25, 0.75, 3.75, -2.25, 0.5],
        [-0.75, -1.25, -2.25, 3.75, 0.0],
    ],
    "thesis-iris": [
        [5.2, 6.6, 5.8, 6.3, 1.0],
        [2.7, 2.9, 2.8, 2.9, 1.0],
        [3.9, 4.6, 5.1, 5.6, 2.0],
        [1.4, 1.3, 2.4, 1.8, 2.0],
    ],
}

# Wrighter (2023). Pixels are in reading order; label 1 is a vertical edge.
_EDGES_3X3 = (
    "011011011 110110110 000111111 111111000 100100100 000000111 001001001 111000000 "
    "001011111 100110111 111110100 111011001 000011111 100110110 111110000 011011001"
)
_IMAGES = {
    "edges-2x2": (["".join(bits) for bits in product("01", repeat=4)], ("0101", "1010")),
    "edges-3x3": (_EDGES_3X3.split(), ("011011011", "110110110")),
}

NETWORKS: dict[str, dict[str, Any]] = {
    "edges-2x2": {"layers": [4, 2, 1], "thresholds": [4, 1]},
    "edges-3x3": {
        "layers": [9, 3, 1],
        "thresholds": [3, 2],
        "connections": [[(0, 3, 6), (1, 4, 7), (2, 5, 8)], None],
    },
}

NAMES = (*_SCIKIT_LEARN, *SYSTEMS, *_IMAGES)


def canonical(name: str) -> str:
    """Return a data set's name as `NAMES` spells it."""
    return name.lower().replace("_", "-").replace(" ", "-")


def load(name: str) -> tuple[pd.DataFrame, pd.Series]:
    """Return a bundled data set's features and target.

    Args:
        name: `iris`, `diabetes`, `wine`, `breast-cancer` or `digits`, from scikit-learn;
            `thesis-ideal` or `thesis-iris`, the linear systems of Hoffnagle (2023); `edges-2x2` or
            `edges-3x3`, the edge-detection sets of Wrighter (2023).

    Examples:
        >>> import hybridqml as hq
        >>> X, y = hq.data.load("edges-2x2")
        >>> X.shape, int(y.sum())
        ((16, 4), 2)
    """
    import pandas as pd

    name = canonical(name)
    if name in _SCIKIT_LEARN:
        from sklearn import datasets

        loader = getattr(datasets, f"load_{name.replace('-', '_')}")
        return loader(return_X_y=True, as_frame=True)
    if name in SYSTEMS:
        frame = pd.DataFrame(SYSTEMS[name], columns=["a1", "a2", "a3", "a4", "b"])
    elif name in _IMAGES:
        images, edges = _IMAGES[name]
        rows = [[*map(int, image), int(image in edges)] for image in images]
        pixels = [f"pixel{index}" for index in range(len(images[0]))]
        frame = pd.DataFrame(rows, columns=[*pixels, "edge"])
    else:
        raise InputError(f"No data set is named {name!r}. Choose from {', '.join(NAMES)}.")
    return frame.iloc[:, :-1], frame.iloc[:, -1]
