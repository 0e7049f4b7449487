"""Our own parsers on files with seeded random edits. Each gives a sound result, or an error that names the file."""

import gzip
import json
import random
import re
import warnings
from pathlib import Path

import numpy as np
import pytest
from image_files import box_triangles, mrc_file, nifti_file, stl_file, tesr_file

import jaxhom as jh
from jaxhom._base.archive import load_archive, save_archive
from jaxhom.io.tables.columns import read_column

DATA = Path(__file__).parents[1] / "data"
CELL, SPACING = np.arange(24, dtype=np.int16).reshape(2, 3, 4) % 2 + 1, (1, 2, 3)
WORDS = re.findall(rb"\S+", b"0 -1 1e308 1e-320 nan inf 99999999999999999999 1-5 0,5 1,000 void GPa E nu unit label")
WORDS += [b"true", b"null", b"[]", b"{}", b"*a", b"&a", *(bytes([byte]) for byte in b"\0\xff\n\r\t \"'#,;:=*[]{}()-.")]
GRAINS = " **cell 2 *id 4 7 *group 1 2 *ori quaternion:active 1 0 0 0 0.5 0.5 0.5 0.5\n"
FANS = {"matmodel": "LinearElasticIsotropic", "material_properties": {"bulk_modulus": [1, 2], "shear_modulus": [3, 4]}}


def text(content):
    return lambda path: path.write_bytes(content if isinstance(content, bytes) else content.encode())


def image(path):
    found = jh.io.read(path, max_bytes=10**6)
    assert found.cell.ndim == 3
    assert np.isfinite(found.cell).all()
    for rotation in (found.orientations or {}).values():
        np.testing.assert_allclose(rotation @ rotation.T, np.eye(3), atol=1e-9)


def materials(path):
    for material in jh.io.read_materials(path).values():
        numbers = (material.K, material.G) if hasattr(material, "K") else getattr(material, "stiffness", material)
        assert np.isfinite(numbers).all()


def tensor(path):
    assert np.isfinite(jh.io.read_tensor(path)).all()


def column(path):
    values = read_column(path, "E").values
    assert values.size
    assert np.isfinite(values).all()


def archive(path):
    header, arrays = load_archive(path, "sample", 1)
    assert header["version"] == 1
    assert all(np.array_equal(array, CELL) for array in arrays.values())


SAMPLES = {
    "units.csv": (
        text("ID,name,E,unit,nu,k (W/m K)\n0,epoxy,3100,MPa,0.35,1\n1-3,glass,72,GPa,0.22,2\n4,void\n"),
        materials,
    ),
    "sets.csv": (
        text("label;E1;E2;G12;G23;nu21;K;lam\n;GPa;GPa;GPa;GPa;-;GPa;GPa\n0;230;15;15;7;0,01\n1;;;;;;5;2"),
        materials,
    ),
    "a.toml": (
        text('unit = "GPa"\n[phase.0]\nE = "3 GPa"\nG = 1.2\n[phase.1-2]\nC11 = 3\nC12 = 1\nC44 = 1\n'),
        materials,
    ),
    "fans.json": (text(json.dumps({"materials": [FANS | {"phases": [0, 1]}]})), materials),
    "a.yaml": (
        text(
            "phase:\n  A: &a {lattice: cF, mechanical: {elastic: {type: Hooke, C_11: 3, C_12: 1, C_44: 1, "
            "'C_11,T^2': 1e-6, T_ref: 0}}}\nmaterial: [{constituents: [{phase: A, O: [1, 0, 0, 0]}]}]"
        ),
        materials,
    ),
    "column.csv": (text("Tests\nno,E,unit\n1,3100,MPa\n2,3.2,GPa\nmean,3.15,GPa\n"), column),
    "tensor.json": (text((DATA / "tensor-v1.json").read_bytes()), tensor),
    "tensor.csv": (text((DATA / "tensor-v1.csv").read_bytes()), tensor),
    "archive.npz": (lambda p: save_archive(p, "sample", 1, {}, {"cell": CELL}, overwrite=True), archive),
    "text.tesr": (lambda p: tesr_file(p, CELL, SPACING, cells=GRAINS), image),
    "binary.tesr": (lambda p: tesr_file(p, CELL, SPACING, cells=GRAINS, encoding="binary16"), image),
    "a.stl": (lambda p: stl_file(p, box_triangles((0, 0, 0), (1, 1, 64))), image),
    "a.mha": (
        text(
            "DimSize = 2 2\nElementSpacing = 1 2\nHeaderSize = 0\n"
            "ElementType = MET_UCHAR\nElementDataFile = LOCAL\nabcd"
        ),
        image,
    ),
    "a.nrrd": (
        text(
            b"NRRD0004\ntype: short\ndimension: 2\nsizes: 2 1\nendian: big\naxis mins: 0 0\naxis maxs: 1 2\n"
            b'units: "mm" "um"\nencoding: gzip\n\n' + gzip.compress(b"abcd", mtime=0)
        ),
        image,
    ),
    "a.nii": (lambda p: nifti_file(p, CELL, SPACING), image),
    "a.mrc": (lambda p: mrc_file(p, CELL, SPACING), image),
}


def edit(data, rng):
    for _ in range(rng.choice([1, 1, 2, 4])):
        # Binary headers keep their counts near the start.
        start = rng.randrange(min(len(data), rng.choice([100, len(data)])) or 1)
        words = list(re.finditer(rb"[\w.+-]+", data))
        match rng.randrange(5):
            case 0 if words:
                word = rng.choice(words)
                data = data[: word.start()] + rng.choice(WORDS) + data[word.end() :]
            case 1:
                data = data[:start] + rng.choice(WORDS) + data[start:]
            case 2:
                data = data[:start] + data[start + rng.choice([1, 3, 20, len(data)]) :]
            case 3:
                data = data[: start + rng.randrange(30)] + data[start:]
            case _:
                data = data[:start] + rng.randbytes(1) + data[start + 1 :]
    return data


@pytest.mark.parametrize("count", [100, pytest.param(3000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", SAMPLES)
def test_an_edited_file_is_read_soundly_or_refused_by_name(name, count, tmp_path):
    (write, read), path, rng = SAMPLES[name], tmp_path / name, random.Random(name)
    write(path)
    read(path)
    original = path.read_bytes()
    for _ in range(count):
        path.write_bytes(data := edit(original, rng))
        try:
            with warnings.catch_warnings(action="ignore"):
                read(path)
        except ValueError as error:
            assert name in str(error), data
            assert len(str(error)) < 1000, data
