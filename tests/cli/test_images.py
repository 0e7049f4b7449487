"""`jaxhom homogenize` and `jaxhom info`, through the command's own entry point."""

import json
import os
import shlex
import subprocess
import sys
from pathlib import Path

import h5py
import jax
import numpy as np
import pytest
import tifffile
from image_files import box_triangles, stl_file, tesr_file

import jaxhom as jh
from jaxhom import cli

# Layers normal to z, two fifths of them label 87.
LAYERS = np.broadcast_to(np.uint8([87, 182, 182, 87, 182]), (3, 4, 5))
PHASES = "--phase 87:K=10,G=3 --phase 182:K=100,G=60"
RAW = "layers.raw --shape 3,4,5"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cli, "keep_compilations", lambda: None)
    Path("layers.raw").write_bytes(LAYERS.tobytes("F"))
    tifffile.imwrite("scan.tif", (LAYERS + np.arange(60, dtype=np.uint8).reshape(3, 4, 5)).T, photometric="minisblack")

    def run(command, status=0):
        monkeypatch.setattr(sys, "argv", ["jaxhom", *shlex.split(command)])
        with pytest.raises(SystemExit) as ending:
            cli.main()
        printed = capsys.readouterr()
        assert ending.value.code == status, printed.err
        return json.loads(printed.out, parse_constant=pytest.fail) if "--json" in command and not status else printed

    return run


def assert_laminate(record, rel=1e-4):
    C = np.array(record["stiffness"])
    expected = 1 / (0.4 / 14 + 0.6 / 180), 1 / (0.4 / 3 + 0.6 / 60), 0.4 * 3 + 0.6 * 60
    assert (C[2, 2], C[3, 3], C[5, 5]) == pytest.approx(expected, rel=rel)


def test_json_is_one_object_with_the_closed_form(run):
    record = run(f"homogenize {RAW} {PHASES} --json")
    assert_laminate(record)
    assert record["converged"] is True
    assert isinstance(record["iterations"], int)
    assert record["constants"]["G12"] == pytest.approx(37.2, rel=1e-4)


def test_the_report_shows_the_constants(run):
    assert "G12  37.2" in run(f"homogenize {RAW} {PHASES}").out


@pytest.mark.slow
def test_float64_holds_for_one_command(run):
    assert_laminate(run(f"homogenize {RAW} {PHASES} --json --float64 --tol 1e-12 --scheme hex8"), rel=1e-11)
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize("labels", [(1, 2), (0, 255), (87, 182)])
def test_any_labels_are_accepted_and_one_without_a_material_is_named(labels, run):
    np.save("cell.npy", np.where(LAYERS == 87, *labels).astype(np.uint8))
    command = f"homogenize cell.npy --phase {labels[0]}:K=10,G=3"
    assert f"label {labels[1]} without a material" in run(command, status=1).err
    assert_laminate(run(f"{command} --phase {labels[1]}:k=100,g=60 --json"))


def test_a_gray_scan_needs_a_threshold(run):
    command = "homogenize scan.tif --phase 0:K=10,G=3 --phase 1:K=100,G=60 --json"
    assert run(command, status=1) == (
        "",
        "Error: scan.tif has 60 gray levels but 2 materials were given. "
        "Segment it with --threshold VALUE or --threshold otsu.\n",
    )
    assert_laminate(run(f"{command} --threshold 160"))
    assert_laminate(run(f"{command} --threshold otsu"))


def test_phase_replaces_a_row_of_the_table(run):
    Path("table.csv").write_text("label;K;G\n87;10,0;3,0\n182;1;1\n9;1;1\n", "utf-16")
    assert_laminate(run(f"homogenize {RAW} --materials table.csv --phase 182:K=100,G=60 --json"))


def test_moduli_are_converted_to_one_unit_which_the_output_names(run):
    mixed = f"homogenize {RAW} --phase 87:K=10000MPa,G=3000MPa --phase '182:K=100 GPa,G=60 GPa'"
    record = run(f"{mixed} --json")
    assert_laminate(record)
    assert record["unit"] == "GPa"
    assert "Stiffness in MPa" in run(f"{mixed} --unit mpa").out
    assert "unit" not in run(f"homogenize {RAW} {PHASES} --json")
    Path("table.csv").write_text("label,K (GPa),G (GPa)\n87,10,3\n")
    assert run(f"homogenize {RAW} --materials table.csv --phase 182:K=100,G=60 --json") == record


@pytest.mark.parametrize("label", ["", "all:", "1:", "1-3:"])
def test_a_polycrystal_needs_only_its_crystal(label, run):
    # Every grain has its c axis along x, and is turned about it in its own way.
    cells = " **cell\n 3\n *ori\n euler-bunge\n 90 90 10\n 90 90 35\n 270 90 80\n"
    tesr_file(Path("a.tesr"), np.arange(60).reshape(3, 4, 5) % 3 + 1, (1, 1, 1), cells=cells)
    C = np.array(run(f"homogenize a.tesr --phase {label}C11=162,C12=92,C13=69,C33=181,C44=47 --json")["stiffness"])
    assert np.diag(C) == pytest.approx([181, 162, 162, 35, 47, 47], rel=1e-4)
    assert "3 grains with orientations" in run("info a.tesr").out


def test_a_surface_is_solved_as_a_cell(run):
    stl_file(Path("a.stl"), box_triangles((0, 0, 1), (3, 4, 4)))
    command = "a.stl --box 0:3,0:4,0:5 --shape 3,4,5"
    assert_laminate(run(f"homogenize {command} --phase 0:K=10,G=3 --phase 1:K=100,G=60 --json"))
    assert run("info a.stl --box 0:3,0:4,0:5 --spacing 3,4,2.5 --smooth --json")["range"] == pytest.approx([0.6, 0.6])


def test_a_warning_is_one_plain_line(run):
    assert run(f"info {RAW} --downsample 2").err.startswith("Warning: Downsampling changes the fraction of label")


def test_a_void_layer_gives_valid_json(run):
    record = run(f"homogenize {RAW} --phase 87:void --phase 182:E=100,nu=0.25 --json")
    assert (record["constants"]["E1"], record["constants"]["E3"]) == pytest.approx((60, 0), abs=1e-2)


def test_conductivity(run):
    Path("table.toml").write_text("[phase.87]\nE = 1\nnu = 0.3\nconductivity = 1\n[phase.182]\nconductivity = 6\n")
    for phases in ("--phase 87:conductivity=1 --phase 182:conductivity=6", "--materials table.toml --conductivity"):
        found = run(f"homogenize {RAW} {phases} --json")["conductivity"]
        np.testing.assert_allclose(found, np.diag([4, 4, 2]), atol=4e-4)


def test_nine_constants_come_back_and_results_are_not_overwritten(run):
    nine = {"E1": 150, "E2": 11, "E3": 9, "G12": 6, "G13": 5, "G23": 3.5, "nu12": 0.28, "nu13": 0.31, "nu23": 0.42}
    ply = ",".join(f"{name}={value}" for name, value in nine.items())
    command = f"homogenize {RAW} --phase 87:{ply} --phase 182:{ply} --json --out a/C.json --out C.csv --out C.inp"
    record = run(command)
    assert record["constants"] == pytest.approx(nine, rel=1e-5)
    assert json.loads(Path("a/C.json").read_text()) == record
    assert jh.io.read_tensor("C.csv").tolist() == record["stiffness"]
    Path("a/C.json").unlink()
    assert "--overwrite" in run(command, status=1).err
    assert not Path("a/C.json").exists()
    assert run(f"{command} --overwrite") == record


@pytest.mark.slow
def test_fields_under_a_stress(run):
    run(f"homogenize {RAW} {PHASES} --fields shear.vti --stress ,,,2,,0 --strain ,,,,0,")
    np.testing.assert_allclose(jh.io.read("shear.vti", dataset="von_mises").cell, 2 * np.sqrt(3), rtol=1e-3)


def test_a_tolerance_beyond_float32_names_the_flag(run):
    np.save("noise.npy", np.random.default_rng(0).choice([87, 182], (3, 4, 5)))
    message = run(f"homogenize noise.npy {PHASES} --tol 1e-12", status=1).err
    assert "use --float64" in message
    assert "jax.config" not in message


def test_a_fans_input_runs_as_it_is(run):
    Path("microstructures").mkdir()
    with h5py.File("microstructures/layers.h5", "w") as file:
        file["ms"] = (LAYERS.T == 182).astype(np.uint8)
    document = {
        "microstructure": {"filepath": "microstructures/layers.h5", "datasetname": "/ms", "L": [3, 4, 5]},
        "matmodel": "LinearElasticIsotropic",
        "material_properties": {"bulk_modulus": [10, 100], "shear_modulus": [3, 60]},
    }
    Path("input.json").write_text(json.dumps(document | {"FE_type": "HEX8R"}))
    assert_laminate(run("homogenize input.json --json"))
    Path("input.json").write_text(json.dumps(document | {"FE_type": "BBAR"}))
    assert "--scheme" in run("homogenize input.json", status=1).err


def test_a_failed_solve_names_the_flag_and_prints_no_result(run):
    np.save("noise.npy", np.random.default_rng(0).choice([87, 182], (3, 4, 5)))
    printed = run(f"homogenize noise.npy {PHASES} --max-iter 1 --json --out C.json", status=1)
    assert "--max-iter" in printed.err
    assert "max_iter" not in printed.err
    assert not printed.out
    assert not Path("C.json").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("absent.npy", "absent.npy: No such file"),
        ("layers.raw", "--shape"),
        ("layers.raw --shape 3,4,six", "--shape 100,100,100"),
        ("layers.raw --shape 3,4,6", "60 bytes"),
        (f"{RAW} --max-bytes 10", "over the limit"),
        (RAW, "labels 87, 182 without a material"),
        (f"{RAW} --phase 87:E=1,nu=0,3", "decimal points"),
        (f"{RAW} --phase 87:E=1 --phase 182:void", "Missing: nu"),
        (f"{RAW} --phase 87:E=1,nu=0.5 --phase 182:void", "Phase 87"),
        (f"{RAW} --phase 87:E=3100MPa,nu=0.3 --phase 182:E=70,nu=0.2", "Which unit"),
        (f"{RAW} {PHASES} --unit stones", "GPa"),
        (f"{RAW} {PHASES} --phase 87:void", "given twice"),
        (f"{RAW} {PHASES} --conductivity", "no conductivity"),
        (f"{RAW} {PHASES} --scheme hex", "hex8"),
        (f"{RAW} {PHASES} --tol -1", "--tol"),
        (f"{RAW} {PHASES} --crop 0:2", "each of x, y and z"),
        (f"{RAW} {PHASES} --spacing 1,2", "one or three"),
        (f"{RAW} {PHASES} --out C.xlsx", ".csv"),
        (f"{RAW} {PHASES} --fields a.vti", "--strain"),
        (f"{RAW} {PHASES} --fields a.vti --strain 1,0", "six"),
        (f"{RAW} {PHASES} --fields a.vti --strain 1,,,,, --stress 1,,,,,", "both"),
    ],
)
def test_a_mistake_gets_one_line(arguments, message, run):
    printed = run(f"homogenize {arguments}", status=1)
    assert message in printed.err
    assert (printed.out, printed.err.count("\n")) == ("", 1)


def test_info(run):
    printed = run(f"info {RAW} --spacing 1,1,2.5 --plot slices.svg").out
    for fact in ("3 x 4 x 5 voxels", "spacing 1 x 1 x 2.5", "label 87", "40.0000 %", "memory"):
        assert fact in printed
    assert "<svg" in Path("slices.svg").read_text()
    assert "--overwrite" in run(f"info {RAW} --plot slices.svg", status=1).err
    assert "--threshold" in run("info scan.tif").out


def test_info_describes_the_prepared_cell(run):
    facts = run("info scan.tif --crop :2,:,2:4 --threshold 160 --mirror xz --json")
    assert (facts["shape"], facts["fractions"]) == ([4, 4, 4], {"0": 0.5, "1": 0.5})
    assert facts["memory"] == jh.memory_needed((4, 4, 4))
    assert run("info scan.tif --crop :2,:,2:4 --downsample 2 --json")["spacing"] == [2, 2, 2]


@pytest.mark.slow
def test_a_second_run_finds_its_compilations(run, tmp_path):
    environment = {key: value for key, value in os.environ.items() if not key.startswith("JAX_")}
    environment |= {"XDG_CACHE_HOME": str(tmp_path / "cache"), "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-m", "jaxhom", *shlex.split(f"homogenize {RAW} {PHASES} --json")]
    compiled = []
    for _ in range(2):
        assert_laminate(json.loads(subprocess.run(command, env=environment, check=True, capture_output=True).stdout))
        compiled.append({path: path.stat().st_mtime_ns for path in (tmp_path / "cache" / "jaxhom").glob("*-cache")})
    assert compiled[0]
    assert compiled[1] == compiled[0]


@pytest.mark.slow
def test_the_damask_polycrystal_lies_between_the_bounds_of_its_grains(run, shared_files):
    grid = shared_files / "20grains16x16x16.vti"
    stiffness = np.array(run(f"homogenize {grid} --json")["stiffness"])
    grains = np.array(list(jh.io.read_materials(shared_files / "material.yaml").values()))
    fractions = np.bincount(jh.io.read(grid).cell.ravel()) / 16**3
    upper, lower = np.tensordot(fractions, grains, 1), np.linalg.inv(np.tensordot(fractions, np.linalg.inv(grains), 1))
    assert min(np.linalg.eigvalsh([upper - stiffness, stiffness - lower]).ravel()) > -1e-5 * stiffness.max()
    # Cubic grains all have the same bulk modulus, so the polycrystal has it too.
    assert stiffness[:3, :3].sum() / 9 == pytest.approx((106.75e9 + 2 * 60.41e9) / 3, rel=1e-5)


@pytest.mark.slow
def test_the_fiberform_scan_is_far_softer_than_its_solid_share(run, shared_files):
    scan = shared_files / "100_fiberform.tif"
    record = run(f"homogenize {scan} --threshold 90 --downsample 2 --phase 0:void --phase 1:E=200,nu=0.3 --json")
    bound = jh.hashin_shtrikman_bounds([jh.isotropic(E=0.0), jh.isotropic(E=200.0, nu=0.3)], [0.83, 0.17]).upper
    assert record["converged"]
    assert 0 < record["isotropic"]["E"] < jh.isotropic_constants(bound).E


@pytest.mark.slow
def test_cast_iron_is_within_four_thousandths_of_chfem(run, shared_files):
    phases = "--phase 87:E=39.7,nu=0.2225 --phase 182:E=210,nu=0.3"
    C = np.array(run(f"homogenize {shared_files / 'ggg40_100.raw'} --shape 100,100,100 {phases} --json")["stiffness"])
    assert C[:3, 1] == pytest.approx([94.196018, 233.161368, 92.879138], rel=4e-3)
