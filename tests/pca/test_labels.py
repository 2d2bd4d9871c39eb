"""A reader can tell the labels of a projection."""

import io
from itertools import combinations

import numpy as np
import pandas as pd
import pytest

import hybridqml as hq

X = np.random.default_rng(0).normal(size=(120, 2)) * [3, 1]


@pytest.fixture(scope="module")
def model():
    return hq.QuantumPCA(2).fit(X)


def key_of(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def test_each_of_many_classes_has_its_own_look_and_its_own_points(model):
    labels = np.array([f"breed{row % 25}" for row in range(len(X))])
    figure = model.plot_projection(X, labels)
    groups = figure.axes[0].collections
    assert key_of(figure) == sorted(set(labels))
    looks = {(g.get_facecolor().tobytes(), g.get_paths()[0].vertices.tobytes()) for g in groups}
    assert len(looks) == 25
    for group in groups:
        assert np.allclose(group.get_offsets(), model.transform(X)[labels == group.get_label()])


def test_the_rarest_classes_and_the_gaps_are_drawn_and_counted(model):
    labels = [f"kind{row % 45}" for row in range(90)] + ["usual"] * 28 + [None, np.nan]
    figure = model.plot_projection(X, labels)
    assert key_of(figure)[-3:] == ["usual", "(6 more)", "(missing)"]
    assert sum(len(group.get_offsets()) for group in figure.axes[0].collections) == len(X)


@pytest.mark.slow
def test_names_of_rows_stand_at_their_points_as_text_and_do_not_overlap(model):
    names = pd.Series([rf"$\oops{row}$" for row in range(len(X))], name="town")
    figure = model.plot_projection(X, names)
    figure.savefig(io.BytesIO())
    texts = figure.axes[0].texts
    assert len(texts) > 20
    assert figure.axes[0].get_title("left") == f"town: {len(texts)} of 120 points are named"
    for text in texts:
        assert text.xy == pytest.approx(model.transform(X)[int(text.get_text()[7:-2])])
    boxes = [text.get_window_extent() for text in texts]
    assert not any(first.overlaps(second) for first, second in combinations(boxes, 2))


def test_numbers_are_in_order_or_get_a_colour_bar(model):
    assert key_of(model.plot_projection(X, [10, 2, 1234567.0] * 40)) == ["2", "10", "1234567"]
    figure = model.plot_projection(X, pd.DataFrame({"age": [np.nan, *range(119)]}))
    assert figure.axes[1].get_ylabel() == "age"
    assert key_of(figure) == ["(missing)"]


@pytest.mark.parametrize("labels", [[1, 2], np.ones((120, 2)), "species"])
def test_each_row_needs_one_label(model, labels):
    with pytest.raises(hq.InputError, match="labels for 120 rows"):
        model.plot_projection(X, labels)
