"""`hybridqml compare --vary`."""

import pytest

import hybridqml as hq

QUICK = "compare", "iris", "--methods", "quantum-adaptive,craig", "--max-steps", 12


def test_the_rows_are_those_of_the_library(command):
    found = command.json(
        *QUICK, "--vary", "clock-qubits=4,5", "--vary", "shots=0", "--vary", "shots=99"
    )
    vary = {"clock_qubits": [4, 5], "shots": [None, 99]}
    options = {"methods": ["quantum-adaptive", "craig"], "max_steps": 12, "vary": vary}
    table = hq.compare(*hq.data.load("iris"), **options).table
    assert found["vary"] == vary
    assert [row["vary_clock_qubits"] for row in found["methods"]] == [4, 4, 5, 5, None]
    assert [row["final_loss"] for row in found["methods"]] == pytest.approx(table.final_loss)


def test_the_table_names_the_values_and_an_image_is_against_the_first_key(command, tmp_path):
    assert command(*QUICK, "--vary", "beta=0.1,0.25", "--out", tmp_path / "a.svg") == 0
    assert "quantum-adaptive, beta=0.25" in command.out
    assert "<!-- beta -->" in (tmp_path / "a.svg").read_text()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["h2", "--shots", 500], ["steps at 500 shots", "quantum-overlap, shots=90's share"]),
        (["iris", "--model", "mlp"], ["quantum-layerwise, shots=90 ran"]),
    ],
)
def test_the_other_races_vary_too(command, arguments, words):
    options = "--max-steps", 3, "--rates", 0.05, "--vary", "shots=50,90"
    assert command("compare", *arguments, *options) == 0
    assert all(each in command.out for each in words)


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("beta", "--vary takes one key"),
        ("beta=1,every=2", "repeat the option"),
        ("colour=red", "--vary has the key 'colour'"),
        ("lr=fast", "Each lr in --vary"),
    ],
)
def test_a_bad_option_is_explained(command, option, message):
    assert command(*QUICK, "--vary", option) == 1
    assert message in command.err
