"""The scikit-learn classifier, and networks that know their columns' names."""

import json
from itertools import product

import numpy as np
import pandas as pd
import pytest
import torch
from problems import SAMPLES
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import hybridqml as hq
from hybridqml.qbnn.search import Search

BITS = pd.DataFrame(product([0, 1], repeat=3), columns=["a", "b", "$c$"])
VOTE = (BITS.to_numpy() ^ [1, 0, 0]).sum(axis=1) > 1
SIZES = pd.DataFrame({"size": np.arange(12.0)})
KINDS = np.repeat(["small", "middling", "big"], 4)


@pytest.fixture
def without_circuits(monkeypatch):
    """Take each block's best string by trying them all, which is what Grover's search returns."""

    def improve(search, free, sample):
        for string in product([0, 1], repeat=len(free)):
            (candidate := search.weights.copy())[free] = string
            if (correct := search.score(candidate)) > search.correct:
                search.weights, search.correct = candidate, correct

    monkeypatch.setattr(Search, "improve", improve)


@pytest.mark.usefixtures("without_circuits")
def test_scikit_learns_checks():
    """They fit hundreds of networks, which takes minutes by circuits."""
    results = check_estimator(hq.GroverClassifier(block=4), on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 45


def test_three_named_classes_in_a_pipeline():
    X = np.repeat([[0.0], [5], [10]], 4, axis=0)
    pipeline = make_pipeline(StandardScaler(), hq.GroverClassifier(random_state=0))
    assert cross_val_score(pipeline, X, KINDS, cv=2).tolist() == [1, 1]


def test_a_rare_class_gets_a_cut_of_its_own():
    X, y = np.arange(40.0)[:, None], np.arange(40) >= 38
    model = hq.GroverClassifier(n_cuts=1, random_state=0).fit(X, y)
    assert (model.score(X, y), model.commonest_accuracy_) == (1, 0.95)
    assert model.results_[0].commonest_correct == 38
    assert model.results_[0].rounds > 0


@pytest.mark.usefixtures("without_circuits")
def test_seeds_and_hidden_layers():
    def weights(**options):
        model = hq.GroverClassifier((3,), block=2, **options).fit(SIZES, KINDS)
        assert [net.layers[1:] for net in model.networks_] == [[3, 1]] * 3
        return [net.weights.tolist() for net in model.networks_]

    backend = hq.Backend(seed=1)
    assert weights(backend=backend) == weights(backend=backend)
    assert weights(random_state=0) == weights(random_state=0) != weights(random_state=1)


def test_an_interrupted_fit_leaves_the_one_before(monkeypatch):
    model = hq.GroverClassifier(random_state=0).fit(SIZES, KINDS == "big")
    before = model.predict(SIZES)

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Search, "improve", interrupt)
    with pytest.raises(KeyboardInterrupt):
        model.fit(BITS, VOTE)
    assert (model.predict(SIZES) == before).all()


def test_ones_own_network_is_copied_and_saved_with_its_activation(tmp_path):
    net = hq.BinaryNetwork([3, 1], connections=[[(0, 2)]], activations=lambda count: count == 1)
    same = np.where(BITS.a == BITS["$c$"], "same", "other")
    model = hq.GroverClassifier(network=net, block=None, random_state=0).fit(BITS, same)
    assert not net.weights.any()
    model.save(tmp_path / "m.json")
    loaded = hq.GroverClassifier.load(tmp_path / "m.json")
    assert loaded.score(BITS, same) == 1
    net.load_state_dict(loaded.networks_[0].state_dict())
    assert loaded.score(BITS.iloc[:, ::-1], same) == 1
    with pytest.raises(hq.InputError, match=r"lacks the column\(s\) 'a'"):
        loaded.predict(BITS.rename(columns={"a": "A"}))


@pytest.mark.usefixtures("without_circuits")
@pytest.mark.parametrize(
    ("frame", "binarize"),
    [
        (BITS[["b", "$c$", "a"]], False),
        (BITS[["$c$", "b", "a"]] * [5, 70, 900] + [1, 20, 300], True),
        (BITS.assign(note="text")[["note", "b", "a", "$c$"]], False),
    ],
    ids=["rotated", "cut at other medians", "with a column that is not read"],
)
def test_a_fit_that_goes_on_predicts_on_its_own_frame(frame, binarize, tmp_path):
    (net := hq.BinaryNetwork([3, 1])).weights.copy_(torch.tensor([1, 0, 0]))
    net.feature_names = tuple(BITS)
    model = hq.GroverClassifier(network=net, binarize=binarize, random_state=0).fit(frame, VOTE)
    model.save(tmp_path / "m.json")
    for each in (model, hq.GroverClassifier.load(tmp_path / "m.json")):
        assert each.predict(frame).tolist() == VOTE.tolist()
        assert each.predict(frame[list(BITS)]).tolist() == VOTE.tolist()
        assert each.networks_[0].evaluate(BITS, VOTE).accuracy == 1
        with pytest.warns(UserWarning, match="feature names"):
            assert each.score(frame.select_dtypes("number").to_numpy(), VOTE) == 1


def test_the_saved_sample_opens_and_damage_is_named(tmp_path):
    sample = SAMPLES / "classifier_v1.json"
    assert hq.GroverClassifier.load(sample).predict(SIZES).tolist() == KINDS.tolist()
    content = json.loads(sample.read_text())
    for change, message in [
        ({"format_version": 2}, "Upgrade"),
        ({"classes": ["one"]}, "damaged"),
        ({"networks": []}, "damaged"),
        ({"networks": [content["networks"][0] | {"weights": "1"}]}, "damaged"),
    ]:
        (tmp_path / "m.json").write_text(json.dumps(content | change))
        with pytest.raises(hq.InputError, match=message):
            hq.GroverClassifier.load(tmp_path / "m.json")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hidden_layer_sizes": (0,)}, "hidden_layer_sizes"),
        ({"n_cuts": 0}, "n_cuts"),
        ({"binarize": False}, "needs a network"),
        ({"network": hq.BinaryNetwork([1, 1])}, "one output per class"),
        ({"network": hq.BinaryNetwork([2, 3])}, "2 inputs"),
        ({"network": hq.BinaryNetwork([1, 3]), "n_cuts": 3}, "Leave out"),
        ({"network": hq.BinaryNetwork([1, 3]), "binarize": False}, "must be binary"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(hq.InputError, match=message):
        hq.GroverClassifier(**options).fit(SIZES, KINDS)


def test_a_network_matches_columns_by_name():
    trainer = hq.GroverTrainer(net := hq.BinaryNetwork([3, 1]), backend=hq.Backend(seed=0))
    trainer.fit(BITS, VOTE)
    backwards = BITS.iloc[:, ::-1]
    assert net.evaluate(backwards.assign(note="text"), VOTE).accuracy == 1
    assert net.evaluate(backwards.to_numpy(), VOTE).accuracy == 0.5
    assert net(backwards.iloc[1]).item() == VOTE[1]
    with pytest.raises(hq.InputError, match=r"lacks the column\(s\) 'a'"):
        net(BITS.rename(columns={"a": "A"}))
    assert trainer.fit(backwards, VOTE).weights.tolist() == [1, 0, 0]
    trainer.fit(backwards.to_numpy(), VOTE)
    assert net.feature_names is None


def test_names_are_in_a_checkpoint():
    sample = json.loads((SAMPLES / "network_v2.json").read_text())
    state = {f"0.{name}": torch.tensor(values) for name, values in sample.items()}
    (model := torch.nn.Sequential(net := hq.BinaryNetwork([3, 1]))).load_state_dict(state)
    assert net.evaluate(BITS.iloc[:, ::-1], VOTE).accuracy == 1
    assert {name: value.tolist() for name, value in net.state_dict().items()} == sample
    model.load_state_dict(torch.nn.Sequential(hq.BinaryNetwork([3, 1])).state_dict())
    assert net.feature_names is None


def test_plots_name_classes_and_features_and_count_each_row_once():
    net = hq.BinaryNetwork([3, 3], connections=[[(0,), (1,), (2,)]])
    net.feature_names = tuple(BITS)
    found = net.evaluate(BITS, np.eye(3)[[0, 0, 0, 0, 0, 0, 1, 2]])
    assert found.commonest_accuracy == 0.75
    (axes,) = found.plot(["oak", "elm", "yew"]).axes
    assert sum(int(text.get_text()) for text in axes.texts) == 8
    assert {"oak", "(none)", "oak + elm"} < {name.get_text() for name in axes.get_xticklabels()}
    listed = net.plot_weights().axes[0].get_yticklabels()
    assert [name.get_text() for name in listed] == ["a", "b", r"\$c\$"]
