"""XYZ files, as programs and people save them."""

import gzip

import numpy as np
import openpyxl
import pytest

from hybridqml.errors import InputError
from hybridqml.tables.lines import read_listing
from hybridqml.tables.options import ReadOptions
from hybridqml.tables.xyz import holds_atoms, read_atoms

ATOMS = "O 0.0 0.0 0.117\nH 0.0 0.757 -0.469\nH 0.0 -0.757 -0.469\n"
WATER = f"3\nwater\n{ATOMS}"
POSITIONS = [[0, 0, 0.117], [0, 0.757, -0.469], [0, -0.757, -0.469]]


def each_atom(pattern):
    rows = [line.split() for line in ATOMS.splitlines()]
    return "".join(
        pattern.format(*row, n=n, z=8 if n == 1 else 1) + "\n" for n, row in enumerate(rows, 1)
    )


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "molecule.xyz"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        listing = read_listing(str(path), ReadOptions(**options))
        read.notes = listing.notes
        return read_atoms(listing)

    return read


FORMS = {
    "plain": WATER,
    "bom and crlf": ("\ufeff" + WATER.replace("\n", "\r\n")).encode(),
    "old mac": WATER.replace("\n", "\r"),
    "utf-16": WATER.encode("utf-16"),
    "code page": WATER.replace("water", "eau, en Å").encode("cp1252"),
    "gzip": gzip.compress(WATER.encode()),
    "no count": f"water\n{ATOMS}",
    "no comment": f"3\n{ATOMS}",
    "neither": ATOMS,
    "empty comment": f"  3\n\n{ATOMS}\n\n",
    "number as comment": f"3\n12\n{ATOMS}",
    "tabs": WATER.replace(" ", "\t"),
    "padded csv": "3,,,,\nwater,,,,\n" + each_atom("{},{},{},{},") + ",,,,\n",
    "commas and spaces": each_atom("{}, {}, {}, {}"),
    "semicolons": "3;;;\n;;;\n" + each_atom("{};{};{};{}").replace(".", ","),
    "decimal commas": WATER.replace(".", ","),
    "quoted decimal commas": each_atom('"{}"|"{}"|"{}"|"{}"').replace(".", ",").replace("|", ","),
    "one quoted cell": each_atom('"{} {} {} {}"'),
    "labels": each_atom("{}{n} {} {} {}"),
    "lower case": WATER.lower(),
    "atomic numbers": "3\n\n" + each_atom("{z} {1} {2} {3}"),
    "row numbers": ",element,x,y,z\n" + each_atom("{n},{},{},{},{}"),
    "fortran": each_atom("{} {}D+00 {}d0 {}D-00"),
    "typeset minus": WATER.replace("-", "−"),
    "forces": "3\n\n" + each_atom("{} {} {} {} 0.1 0.2 0.3"),
    "nuclear charges": "3\n\n" + each_atom("{} {z}.0 {} {} {}"),
    "extended": "3\nProperties=species:S:1:mass:R:1:pos:R:3\n" + each_atom("{} 1.5 {} {} {}"),
    "named columns": "atom,charge,x,y,z\n" + each_atom("{},0.4,{},{},{}"),
    "element last": "Z (Å);Y (Å);X (Å);Element\n" + each_atom("{3};{2};{1};{0}"),
    "empty row": "element x y z\n" + ATOMS.replace("\n", "\n\n", 1),
    "frames": WATER.replace("0.117", "0.3") + WATER,
    "text below": WATER + "1603.2 3816.9 3922.4\nO\tO\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_forms(read, form):
    atoms = read(FORMS[form])
    assert atoms.symbols == ("O", "H", "H")
    np.testing.assert_allclose(atoms.positions, POSITIONS)
    assert atoms.charge is None
    assert ("2 frames, and the last" in " ".join(read.notes)) == (form == "frames")


@pytest.mark.parametrize("is_split", [True, False])
def test_workbook(read, tmp_path, is_split):
    book = openpyxl.Workbook()
    rows = [[symbol, *place] for symbol, place in zip("OHH", POSITIONS, strict=True)]
    for row in [[3], [], *rows] if is_split else ([line] for line in WATER.splitlines()):
        book.active.append(row)
    book.save(tmp_path / "book.xlsx")
    np.testing.assert_allclose(read((tmp_path / "book.xlsx").read_bytes()).positions, POSITIONS)


@pytest.mark.parametrize(
    ("comment", "charge"),
    [
        ("charge=2", 2),
        ('energy=-74.1 Charge="-2" pbc="F F F"', -2),
        ("dication, charge: +2", 2),
        ("charge 2-", -2),
        ("charge=−2.0", -2),
        ("2 1", 2),
        ("discharge 4", None),
        ("Properties=species:S:1:pos:R:3:charge:R:1", None),
    ],
)
def test_charge(read, comment, charge):
    assert read(f"3\n{comment}\n{ATOMS}").charge == charge


def test_bohr_only_where_it_is_the_unit(read):
    assert read("2\nunits=bohr\nH 0 0 0\nH 0 0 1.4").positions[1][2] == pytest.approx(0.74085, 1e-4)
    assert read("2\nH2 at 1.4 bohr\nH 0 0 0\nH 0 0 0.74").positions[1][2] == 0.74
    assert "units=bohr" in read.notes[0]


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        ("", "no atoms"),
        (f"4\nwater\n{ATOMS}", "says 4 atoms, but 3"),
        (f"2\n{ATOMS}", "says 2 atoms, but 3"),
        (WATER + WATER.rsplit("H", 1)[0], "says 3 atoms, but 2"),
        (WATER.replace("0.757 -0.469", "0.757", 1), "line 4 .* is not an atom"),
        (ATOMS.replace("0.117", "nan"), "line 1 .* is not an atom"),
        (ATOMS.replace("O ", "Q "), "line 1 .* is not an atom"),
        (ATOMS + "H 1.0 1.0\n", "line 4 .* is not an atom"),
        (WATER.replace("-0.757", "0.757"), "lines 4 and 5 .* on top of each other"),
        (ATOMS + "\n" + ATOMS.replace("0.0 ", "1.0 "), "several frames"),
        (each_atom("{} 0 {} {} {}"), "unclear which"),
        (each_atom("{},{},{},{}").replace(".", ","), "unclear which"),
        (f"3\nmultiplicity=3\n{ATOMS}", "open shells"),
        (f"3\ncharge=0.5\n{ATOMS}", "whole number"),
    ],
)
def test_refusals(read, content, complaint):
    with pytest.raises(InputError, match=complaint):
        read(content)


@pytest.mark.parametrize(
    "content", ["x y z\n1.5 2 3\n4 5 6\n", "1 0.5 2 3\n2 4.5 5 6\n", "C N 2\n"]
)
def test_tables_and_graphs_hold_no_atoms(tmp_path, content):
    (path := tmp_path / "points.xyz").write_text(content)
    assert not holds_atoms(read_listing(str(path), ReadOptions()))
