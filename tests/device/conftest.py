import pytest
import random_circuits


@pytest.fixture(autouse=True, params=["hybridqml.qubit", "hybridqml.aer"])
def device_name(request, monkeypatch):
    """Run each test in this folder twice, with `ours` making each of the two devices."""
    monkeypatch.setattr(random_circuits, "UNDER_TEST", request.param)
    return request.param
