"""A fitted PCA as a layer."""

import pytest
import torch
from sklearn.datasets import load_iris
from sklearn.decomposition import PCA

import hybridqml as hq

X = load_iris().data


@pytest.mark.parametrize("whiten", [False, True])
def test_it_projects_any_leading_dimensions_and_exports(whiten):
    layer = hq.QuantumPCA(2, whiten=whiten).fit(X).to_module()
    rows = torch.tensor(X).float().reshape(5, 30, 4).requires_grad_()
    expected = torch.tensor(PCA(2, whiten=whiten).fit_transform(X)).float().reshape(5, 30, 2)
    for module in (layer, torch.export.export(layer, (rows,)).module()):
        torch.testing.assert_close(module(rows), expected, atol=1e-4, rtol=0)
    assert layer(rows).requires_grad


def test_it_is_saved_and_moved_with_its_model():
    first, second = (hq.QuantumPCA(2).fit(part) for part in (X, X[:50]))
    before, model = second.components_.copy(), torch.nn.Sequential(second.to_module())
    model.load_state_dict(torch.nn.Sequential(first.to_module()).state_dict())
    assert model(torch.tensor(X)).numpy() == pytest.approx(first.transform(X))
    assert (second.components_ == before).all()
    assert {each.dtype for each in model.to(torch.float16).buffers()} == {torch.float16}
    with pytest.raises(hq.InputError, match="4 features"):
        model(torch.ones(3, 1))
