import numpy as np
import pytest
import scipy.io
from problems import relative_error
from scipy.sparse.linalg import spsolve
from structured import tridiagonal


def files(tmp_path, body, b="1\n0\n"):
    (tmp_path / "A.mtx").write_text("%%MatrixMarket matrix " + body)
    (tmp_path / "b.txt").write_text(b)
    return tmp_path / "A.mtx", tmp_path / "b.txt"


@pytest.mark.slow
def test_a_sparse_file_past_the_dense_limit(command, tmp_path):
    A, b = tridiagonal(4100, 9).tocsc(), np.cos(np.arange(4100))
    scipy.io.mmwrite(tmp_path / "A.mtx", A, symmetry="symmetric")
    np.savetxt(tmp_path / "b.txt", b)
    found = command.json("solve", tmp_path / "A.mtx", tmp_path / "b.txt", "--tol", 0.03)
    assert relative_error(found["x"], spsolve(A, b)) <= found["error_bound"] <= 0.03
    assert found["degree"] > 0


def test_qsvt_names_its_options(command, tmp_path):
    paths = files(tmp_path, "coordinate real symmetric\n2 2 3\n1 1 1\n2 1 2\n2 2 4\n")
    assert command("solve", *paths, "--method", "qsvt") == 1
    assert "--lstsq" in command.err
    assert command("solve", *paths, "--method", "qsvt", "--kappa", 2) == 1
    assert "--kappa 2 is too small" in command.err
    paths = files(tmp_path, "coordinate real general\n2 2 2\n1 2 +2.0\n2 1 1\n")
    assert command("solve", *paths, "--method", "qsvt", "--kappa", 2) == 0
    assert "of degree" in command.out
    found = command.json("solve", *paths, "--method", "qsvt", "--kappa", 2)
    assert found["x"] == pytest.approx([0, 0.5], abs=1e-3)


def test_unsigned_integers(command, tmp_path):
    paths = files(tmp_path, "array unsigned-integer symmetric\n2 2\n2\n1\n3\n")
    assert command.json("solve", *paths)["x"] == pytest.approx([0.6, -0.2], abs=1e-3)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("array real symmetric\n2 2\n4\n1\n", "2 entries where"),
        ("array real general\n2 2\n4\n1\n1\n1.234.567\n", "not a plain number"),
        ("array real general\n2 2\n4\n1\n1\n1.5-3\n", "not a plain number"),
        ("array real general\n0 0\n", "no rows"),
        ("coordinate real symmetric\n2 2 3\n1 1 4\n1 2 1\n2 1 1\n", "both triangles"),
        ("coordinate real general\n99999999999 99999999999 1\n1 1 4\n", "past the limit"),
    ],
)
def test_damaged_matrix_market_is_refused(command, tmp_path, body, message):
    assert command("solve", *files(tmp_path, body)) == 1
    assert message in command.err
