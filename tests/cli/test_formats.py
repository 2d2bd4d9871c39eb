"""Packed and binary formats give the plain file's result, within the same limits."""

import bz2
import gzip
import io
import lzma
import os
import struct
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from sklearn.datasets import dump_svmlight_file

import hybridqml as hq
from hybridqml.tables import table as limits
from hybridqml.tables.columns import Wanted, select
from hybridqml.tables.options import ReadOptions
from hybridqml.tables.reader import open_table

FUZZ_ROUNDS = int(os.environ.get("FUZZ_ROUNDS", 60))
DATA = pd.DataFrame(
    {"a": [1.5, 0, -3, 7.25, 2, 0], "b c": [0, 4, 1, 0, 3, 9], "y": [2.5, 1, 0, 8, -1, 3]}
)
CSV = DATA.to_csv(index=False).encode()
ARFF = """% about
@RELATION 'a b'
@attribute a INTEGER
@attribute\t'b c'\treal
@attribute y numeric
@data
"""


def written(write):
    write(file := io.BytesIO())
    return file.getvalue()


def zipped(**members):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def sparse_line(row):
    return "{" + ", ".join(f"{index} {value}" for index, value in enumerate(row) if value) + "}\n"


FORMS = {
    "csv": CSV,
    "gzip": gzip.compress(CSV, mtime=0),
    "bzip2": bz2.compress(CSV),
    "xz": lzma.compress(CSV),
    "zip": zipped(**{"folder/t.csv": CSV, "__MACOSX/._t.csv": b"\0"}),
    "xlsx": written(lambda file: DATA.to_excel(file, index=False)),
    "parquet": written(DATA.set_axis(DATA.index[::-1].tolist()).convert_dtypes().to_parquet),
    "npy": written(lambda file: np.save(file, DATA.to_numpy())),
    "packed npy": gzip.compress(written(lambda file: np.save(file, DATA.to_numpy())), mtime=0),
    "npz": written(lambda file: np.savez_compressed(file, DATA)),
    "npz of two": written(lambda file: np.savez(file, y=DATA.y, X=DATA.iloc[:, :2])),
    "sparse npz": written(lambda file: scipy.sparse.save_npz(file, scipy.sparse.csr_array(DATA))),
    "mtx": written(lambda file: scipy.io.mmwrite(file, scipy.sparse.coo_array(DATA))),
    "libsvm": written(lambda f: dump_svmlight_file(DATA.iloc[:, :2], DATA.y, f, zero_based=False)),
    "libsvm from zero": written(
        lambda f: dump_svmlight_file(DATA.iloc[:, :2], DATA.y, f, comment="hi")
    ),
    "arff": (ARFF + DATA.to_csv(index=False, header=False)).encode(),
    "sparse arff": (ARFF + "".join(map(sparse_line, DATA.to_numpy()))).encode(),
}


def read(path, **options):
    return open_table(str(path), ReadOptions(**options))[0].frame


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_a_file_and_standard_input(form, command, tmp_path, monkeypatch):
    (path := tmp_path / "t").write_bytes(FORMS[form])
    assert read(path).to_numpy().tolist() == DATA.to_numpy().tolist()
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(FORMS[form])))
    residual = np.linalg.lstsq(DATA.assign(y=1), DATA.y)[1][0]
    assert command.json("compare", "-", "--methods", "craig")["optimal_loss"] == pytest.approx(
        residual / 6
    )


def test_arff_with_quotes_dates_and_classes(tmp_path):
    (path := tmp_path / "t").write_text(
        "@relation r\n@attribute n real\n@attribute d date 'yyyy-MM-dd'\n"
        "@attribute 'a kind' {'x, y', \"it's\"}\n@data\n"
        "?, '2020-01-02', 'x, y'\n% note\n2, 2020-01-03, \"it's\"\n{0 3, 1 2020-01-04}\n"
    )
    frame = read(path)
    assert frame["a kind"].tolist() == ["x, y", "it's", "x, y"]
    assert (frame.n.fillna(-1).tolist(), frame.d[3]) == ([-1, 2, 3], "2020-01-04")


def test_sparse_files_of_a_system(command, tmp_path):
    scipy.sparse.save_npz(A := tmp_path / "A.npz", scipy.sparse.csc_array([[2.0, 0], [1, 4]]))
    scipy.sparse.save_npz(b := tmp_path / "b.npz", scipy.sparse.csr_array([[2.0], [9]]))
    assert command.json("solve", A, b)["x"] == pytest.approx([1, 2], abs=3e-3)
    np.savez(both := tmp_path / "both.npz", A=np.eye(2), b=np.ones(2))
    assert command("solve", both, b) == 1
    assert "--sheet" in command.err


@pytest.mark.parametrize(
    "pack", [gzip.compress, bz2.compress, lzma.compress, lambda c: zipped(t=c)]
)
def test_the_limit_is_on_the_unpacked_size(pack, command, tmp_path, monkeypatch):
    monkeypatch.setattr(limits.check_bytes, "__defaults__", (2**20,))
    (path := tmp_path / "t").write_bytes(pack(b"1,2\n" * 2**19))
    assert command("pca", path) == 1
    assert "past the limit of 1 MiB once unpacked" in command.err


@pytest.mark.slow
def test_small_files_that_declare_vast_tables_are_refused(command, tmp_path):
    header = written(
        lambda f: np.lib.format.write_array_header_1_0(
            f, {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
        )
    )
    vast = scipy.sparse.coo_array(([1.0], ([0], [0])), shape=(10**7, 10**6))
    for content in (
        b"1 1:2 2000000000:1\n",
        zipped(**{"a.npy": header + struct.pack("d", 1)}),
        written(lambda file: scipy.sparse.save_npz(file, vast)),
        written(pd.DataFrame(np.zeros((1, 5000))).rename(columns=str).to_parquet),
        zipped(a=CSV, b=CSV),
    ):
        (path := tmp_path / "t").write_bytes(content)
        assert command("pca", path) == 1
        assert "Cannot read" in command.err


@pytest.mark.parametrize("far", [None, " ", "note"])
def test_a_cell_far_away_in_a_workbook(far, tmp_path):
    book = openpyxl.load_workbook(io.BytesIO(FORMS["xlsx"]))
    book.active.cell(200_000, 16_000, far).number_format = "0.00"
    book.save(path := tmp_path / "t.xlsx")
    if far == "note":
        with pytest.raises(hq.LimitError, match="past the limit"):
            read(path)
    else:
        assert read(path).to_numpy().tolist() == DATA.to_numpy().tolist()


TOKENS = [
    b",",
    b";",
    b"\n",
    b'"',
    b" ",
    b"\t",
    b"#",
    b"-",
    b"1e999",
    b"NA",
    b"\0",
    b"\xff",
    b"{",
    b":",
    b"x",
    b"9" * 30,
]


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_damage_gives_a_result_or_our_own_error(form, tmp_path):
    rng, refused = np.random.default_rng(0), 0
    for _ in range(FUZZ_ROUNDS):
        content = bytearray(FORMS[form])
        for _ in range(rng.integers(1, 4)):
            start = rng.integers(len(content) + 1)
            stop = start + rng.choice([0, 1, 1, 5, len(content)], p=[0.3, 0.3, 0.25, 0.1, 0.05])
            content[start:stop] = TOKENS[rng.integers(len(TOKENS))] * rng.integers(3)
        (path := tmp_path / "t").write_bytes(content)
        try:
            table, problems = open_table(str(path), ReadOptions())
            X, y = select(table, Wanted(one_hot=True), problems)
        except hq.HybridQMLError:
            refused += 1
        else:
            assert problems or (np.isfinite(X.to_numpy()).all() and y.notna().all())
    assert refused
