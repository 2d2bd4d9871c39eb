"""The examples in the README and the manual run, and print what their comments say."""

import re
import shlex
import sys

import numpy as np
import pennylane as qml
import pytest
from problems import ROOT

from hybridqml.cli import main

BLOCK = re.compile(r"^```(python|bash)\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = {
    path.name: blocks
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if (blocks := BLOCK.findall(path.read_text(encoding="utf-8")))
}
# What torchrun sets for a single process, on loopback and any free port.
TORCHRUN = {
    "MASTER_ADDR": "127.0.0.1",
    "MASTER_PORT": "0",
    "RANK": "0",
    "WORLD_SIZE": "1",
    "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
}


def commands_in(block):
    """Return the arguments of each call of the command. The cluster has a test of its own."""
    calls = re.findall(r"^(?:.*/bin/)?hybridqml (.*)$", block, re.MULTILINE)
    return [shlex.split(call, comments=True) for call in calls if "--cluster" not in call]


def has_examples(blocks):
    return any(language == "python" or commands_in(code) for language, code in blocks)


def assert_chemical_accuracy(energy, hamiltonian, result):
    lowest = np.linalg.eigvalsh(hamiltonian.sparse_matrix().toarray())[0]
    assert lowest == pytest.approx(-2.1651, abs=5e-5)
    assert qml.set_shots(energy, None)(result.angles).item() - lowest < 0.0016


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if has_examples(PAGES[page])])
def test_examples(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for language, code in PAGES[page]:
        if language == "bash":
            for arguments in commands_in(code):
                with pytest.raises(SystemExit, check=lambda stop: not stop.code):
                    main(arguments)
            continue
        if "init_process_group" in code:
            for name, value in TORCHRUN.items():
                monkeypatch.setenv(name, value)
        capsys.readouterr()
        exec(compile(code, page, "exec"), names)
        if promised := re.findall(r"^print\(.*\)  # (.*)$", code, re.MULTILINE):
            assert capsys.readouterr().out.splitlines() == promised
    if page == "README.md":
        assert_chemical_accuracy(names["energy"], names["hamiltonian"], names["result"])
