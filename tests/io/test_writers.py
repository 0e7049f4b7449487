"""Result files, read back by other means: the standard library, VTK and CalculiX."""

import csv
import json
import shutil
import subprocess
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from PIL import Image as Picture
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersGeneral import vtkCellDerivatives
from vtkmodules.vtkIOXML import vtkXMLImageDataReader

import jaxhom as jh
from jaxhom.io.writers import write_record
from jaxhom.io.writers.plots import youngs_modulus
from jaxhom.io.writers.record import record_of

DATA = Path(__file__).parents[1] / "data"
NINE = {"E1": 150, "E2": 11, "E3": 9, "G12": 6, "G13": 5, "G23": 3.5, "nu12": 0.28, "nu13": 0.31, "nu23": 0.42}
PLY = np.asarray(jh.orthotropic(**NINE).stiffness, float)
ROOT = np.random.default_rng(0).normal(size=(6, 6))
TRICLINIC = 1e9 * (ROOT @ ROOT.T + np.eye(6))
SHEET = np.diag([2.0, 2, 0, 0, 0, 1])


def strict_json(path):
    return json.loads(path.read_text(), parse_constant=pytest.fail)


def csv_values(path):
    return dict(csv.reader(path.read_text().splitlines()))


def test_nine_constants_come_back_from_json_and_csv(tmp_path):
    for name in ("ply.json", "ply.csv"):
        jh.io.write(tmp_path / name, PLY)
    assert strict_json(tmp_path / "ply.json")["constants"] == pytest.approx(NINE, rel=1e-5)
    assert {name: float(csv_values(tmp_path / "ply.csv")[name]) for name in NINE} == pytest.approx(NINE, rel=1e-5)


def test_nine_constants_come_back_from_the_card(tmp_path):
    jh.io.write(tmp_path / "ply.inp", PLY)
    _, name, kind, *lines = (tmp_path / "ply.inp").read_text().splitlines()
    assert (name, kind) == ("*MATERIAL, NAME=PLY", "*ELASTIC, TYPE=ANISOTROPIC")
    assert [line.count(",") + 1 for line in lines] == [8, 8, 5]
    keys = "1111 1122 2222 1133 2233 3333 1112 2212 3312 1212 1113 2213 3313 1213 1313 1123 2223 3323 1223 1323 2323"
    D = dict(zip(keys.split(), map(float, ",".join(lines).split(",")), strict=True))
    S = np.linalg.inv([[D[2 * min(i, j) + 2 * max(i, j)] for j in "123"] for i in "123"])
    found = (
        *(1 / np.diag(S)),
        D["1212"],
        D["1313"],
        D["2323"],
        *(-S[i, j] / S[i, i] for i, j in ((0, 1), (0, 2), (1, 2))),
    )
    assert found == pytest.approx(tuple(NINE.values()), rel=1e-5)


@pytest.mark.skipif(not shutil.which("ccx"), reason="CalculiX is not installed")
@pytest.mark.parametrize("stiffness", [TRICLINIC, PLY], ids=["triclinic", "orthotropic"])
def test_calculix_finds_the_same_stresses_on_one_element(stiffness, tmp_path):
    jh.io.write(tmp_path / "cell.inp", stiffness)
    corners = np.array([[x, y, z] for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))], float)
    deck = ["*NODE", *(f"{n}, {x}, {y}, {z}" for n, (x, y, z) in enumerate(corners, 1))]
    deck += ["*ELEMENT, TYPE=C3D8, ELSET=ALL", "1, 1, 2, 3, 4, 5, 6, 7, 8", "*INCLUDE, INPUT=cell.inp"]
    deck += ["*SOLID SECTION, ELSET=ALL, MATERIAL=CELL"]
    for i, j in ((0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)):
        moves = [f"{n}, {k + 1}, {k + 1}, {1e-3 * x[j] * (k == i)}" for n, x in enumerate(corners, 1) for k in range(3)]
        deck += ["*STEP", "*STATIC", "*BOUNDARY", *moves, "*EL PRINT, ELSET=ALL", "S", "*END STEP"]
    (tmp_path / "job.inp").write_text("\n".join(deck) + "\n")
    subprocess.run(["ccx", "job"], cwd=tmp_path, check=True, capture_output=True)
    rows = [line.split() for line in (tmp_path / "job.dat").read_text().splitlines()]
    xx, yy, zz, xy, xz, yz = np.array([row[2:8] for row in rows if row[:2] == ["1", "1"]], float).T
    np.testing.assert_allclose([xx, yy, zz, yz, xz, xy], 1e-3 * stiffness, rtol=1e-6, atol=1e-15 * stiffness.max())


def test_the_unit_and_further_facts_are_kept(tmp_path):
    study = SimpleNamespace(stiffness=PLY, grid_error=np.float32(0.02), converged=True)
    facts = {"scheme": "hex8", "boundary": None, "grids": {"shapes": [(4, 4, 4)]}, "warnings": ["=1, or 2.5"]}
    for name in "a.json", "a.csv", "a.inp":
        write_record(tmp_path / name, record_of(study, unit="n/mm2", **facts), overwrite=False)
    record, rows = strict_json(tmp_path / "a.json"), csv_values(tmp_path / "a.csv")
    assert (record["unit"], record["grid_error"], record["grids"]) == ("MPa", 0.02, {"shapes": [[4, 4, 4]]})
    assert (rows["unit"], rows["grids.shapes.1.3"], rows["warnings.1"]) == ("MPa", "4", "'=1, or 2.5")
    assert "boundary" not in record
    assert "in MPa." in (tmp_path / "a.inp").read_text()
    np.testing.assert_array_equal(jh.io.read_tensor(tmp_path / "a.csv"), PLY)
    with pytest.raises(ValueError, match="not a known unit"):
        jh.io.write(tmp_path / "b.inp", PLY, unit="GPa\n*STEP")


def test_a_file_name_adds_nothing_to_the_deck(tmp_path):
    jh.io.write(tmp_path / "3 ply, *STEP.inp", PLY)
    assert "*MATERIAL, NAME=M_3_PLY___STEP\n" in (tmp_path / "3 ply, *STEP.inp").read_text()


@pytest.mark.parametrize("name", ["a.json", "a.csv"])
@pytest.mark.parametrize("tensor", [TRICLINIC, TRICLINIC[:3, :3], SHEET, 0 * SHEET])
def test_a_tensor_comes_back_with_every_digit(name, tensor, tmp_path):
    jh.io.write(tmp_path / name, tensor)
    np.testing.assert_array_equal(jh.io.read_tensor(tmp_path / name), tensor)


@pytest.mark.parametrize("name", ["tensor-v1.json", "tensor-v1.csv"])
def test_files_of_version_1_open(name):
    np.testing.assert_allclose(jh.io.read_tensor(DATA / name), jh.isotropic(lam=1.0, G=1.0).stiffness, rtol=1e-6)


def test_a_newer_version_is_refused(tmp_path):
    (tmp_path / "a.json").write_text(json.dumps(strict_json(DATA / "tensor-v1.json") | {"version": 2}))
    with pytest.raises(ValueError, match="Upgrade jaxhom"):
        jh.io.read_tensor(tmp_path / "a.json")


def test_a_failed_solve_is_valid_json_and_is_never_taken_for_a_result(tmp_path):
    failed = SimpleNamespace(stiffness=np.full((6, 6), np.nan), converged=False, iterations=2, error=np.inf)
    for name in ("a.json", "a.csv"):
        jh.io.write(tmp_path / name, failed)
        with pytest.raises(ValueError, match="did not converge"):
            jh.io.read_tensor(tmp_path / name)
    record = strict_json(tmp_path / "a.json")
    assert (record["constants"]["E1"], record["error"], record["converged"]) == (None, None, False)
    with pytest.raises(ValueError, match="did not converge"):
        jh.io.write(tmp_path / "a.inp", failed)


@pytest.mark.parametrize(
    ("name", "tensor", "message"),
    [
        ("a.inp", SHEET, "singular"),
        ("a.inp", np.eye(3), "conductivity.*.json .csv"),
        ("a.txt", PLY, ".json .csv .inp .png"),
        ("a.json", np.ones((2, 6, 6)), "one 6x6"),
    ],
)
def test_what_a_format_cannot_hold_is_refused(name, tensor, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        jh.io.write(tmp_path / name, tensor)
    assert not list(tmp_path.iterdir())


def test_an_earlier_result_stays_unless_told(tmp_path):
    jh.io.write(tmp_path / "a.json", PLY)
    with pytest.raises(FileExistsError, match="overwrite"):
        jh.io.write(tmp_path / "a.json", TRICLINIC)
    np.testing.assert_array_equal(jh.io.read_tensor(tmp_path / "a.json"), PLY)
    jh.io.write(tmp_path / "a.json", TRICLINIC, overwrite=True)
    np.testing.assert_array_equal(jh.io.read_tensor(tmp_path / "a.json"), TRICLINIC)


def test_the_plotted_modulus_holds_the_nine_constants():
    np.testing.assert_allclose(youngs_modulus(PLY, np.eye(3)), [NINE["E1"], NINE["E2"], NINE["E3"]], rtol=1e-5)
    for i, j in ("12", "13", "23"):
        # The off-axis modulus of a ply at 45 degrees.
        expected = 4 / ((1 - 2 * NINE[f"nu{i}{j}"]) / NINE[f"E{i}"] + 1 / NINE[f"E{j}"] + 1 / NINE[f"G{i}{j}"])
        diagonal = (np.eye(3)[int(i) - 1] + np.eye(3)[int(j) - 1]) / np.sqrt(2)
        assert youngs_modulus(PLY, diagonal) == pytest.approx(expected, rel=1e-5)
    np.testing.assert_allclose(youngs_modulus(SHEET, np.eye(3)), [2, 2, 0], atol=1e-8)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_plots_of_a_singular_tensor_and_of_a_gray_image_are_pictures(tmp_path):
    jh.io.write(tmp_path / "modulus.png", SHEET)
    jh.io.plot_slices(tmp_path / "slices.png", jh.io.Image(np.random.default_rng(0).random((3, 4, 5))))
    for name in ("modulus.png", "slices.png"):
        with Picture.open(tmp_path / name) as picture:
            assert np.mean(np.asarray(picture.convert("L")) < 200) > 0.01


def test_vtk_reads_the_fields_and_derives_the_same_strain_from_the_displacement(tmp_path, x64):
    image = jh.io.Image(np.random.default_rng(0).choice([87, 182], (3, 4, 5)), (1.0, 0.5, 2.0))
    materials = {87: jh.isotropic(E=20.0, nu=0.3), 182: PLY}
    solution = jh.solve(image.cell, materials, strain=np.arange(1, 7) / 100, spacing=image.spacing)
    jh.io.write_fields(tmp_path / "fields.vti", solution, image)

    again = jh.io.read(tmp_path / "fields.vti")
    assert again.spacing == image.spacing
    np.testing.assert_array_equal(again.cell, image.cell)
    reader = vtkXMLImageDataReader()
    reader.SetFileName(str(tmp_path / "fields.vti"))
    derivatives = vtkCellDerivatives()
    derivatives.SetInputConnection(reader.GetOutputPort())
    derivatives.SetTensorModeToComputeStrain()
    derivatives.Update()
    cells = derivatives.GetOutput().GetCellData()
    strain, stress, von_mises = (vtk_to_numpy(cells.GetArray(name)) for name in ("strain", "stress", "von_mises"))
    np.testing.assert_allclose(strain, vtk_to_numpy(cells.GetTensors())[:, [0, 4, 8, 1, 5, 2]], atol=1e-12)
    np.testing.assert_array_equal(von_mises, np.ravel(solution.von_mises, "F"))
    in_ply = image.cell.ravel("F") == 182
    shear_moduli = stress[in_ply, 3:] / (2 * strain[in_ply, 3:])
    np.testing.assert_allclose(shear_moduli / [NINE["G12"], NINE["G23"], NINE["G13"]], 1)
