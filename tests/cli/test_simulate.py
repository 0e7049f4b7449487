"""`jaxhom simulate`: its paths, its files, FANS's inputs and resuming."""

import csv
import json
import shutil
import subprocess
from pathlib import Path

import h5py
import numpy as np
import pytest

import jaxhom as jh
from jaxhom.cli.paths import typed_loading
from jaxhom.io.laws import law_from_constants
from jaxhom.io.loads import read_fans_loading, read_path
from jaxhom.io.tables import materials_of, read_phases
from jaxhom.io.tables.titles import with_laws
from jaxhom.solver.histories import steps

DATA = Path(__file__).parents[1] / "data"
# Layers side by side with one Poisson's ratio, which is 0 so that none holds another back while they are elastic.
PHASES = "--phase 0:E=70,nu=0,yield_stress=0.1,hardening=7 --phase 1:E=70,nu=0,yield_stress=0.1,hardening=7"
RUN = f"simulate layers.npy {PHASES} --strain ,0.004:-0.004,,,, --steps 4"
STRAINS = np.r_[1:5, 2:-5:-2] * 1e-3


def bilinear(strains):
    stresses, plastic, accumulated = [], 0, 0
    for strain in strains:
        trial = 70 * (strain - plastic)
        flow = max(abs(trial) - 0.1 - 7 * accumulated, 0) / 77
        plastic, accumulated = plastic + np.sign(trial) * flow, accumulated + flow
        stresses.append(70 * (strain - plastic))
    return np.array(stresses)


def column(path, name):
    with open(path, newline="", encoding="utf-8-sig") as stream:
        return np.array([float(row[name]) for row in csv.DictReader(stream)])


@pytest.fixture(autouse=True)
def layers(jaxhom):
    np.save("layers.npy", np.array([0, 0, 1, 0], np.uint8).reshape(4, 1, 1))


def test_the_curve_its_plot_and_its_card(jaxhom):
    printed = jaxhom(f"{RUN} --unit GPa --out curve.csv --out curve.png --out '1 *card.inp'")[0]
    np.testing.assert_allclose(column("curve.csv", "e22"), STRAINS, atol=1e-9)
    np.testing.assert_allclose(column("curve.csv", "s22 [GPa]"), bilinear(STRAINS), 2e-4)
    assert printed.split()[-1] == "GPa."
    assert Path("curve.png").read_bytes().startswith(b"\x89PNG")
    assert not Path("layers.npy.unfinished").exists()

    lines = Path("1 *card.inp").read_text().splitlines()
    assert lines[1] == "*MATERIAL, NAME=M_1__CARD"
    elastic, *rows = (np.array(line.split(","), float) for line in lines if not line.startswith("*"))
    stresses, plastic = np.transpose(rows)
    np.testing.assert_allclose(elastic, [70, 0], atol=1e-3)
    np.testing.assert_allclose(stresses, 0.1 + 7 * plastic, 1e-3)
    assert (plastic[0], len(rows)) == (0, 4)
    assert "exists" in jaxhom(f"{RUN} --out curve.csv", 1)[1]


@pytest.mark.skipif(not shutil.which("ccx"), reason="CalculiX is not installed")
def test_calculix_runs_the_card_and_gives_the_curve_back(jaxhom):
    jaxhom(f"{RUN} --out metal.inp")
    corners = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)]
    deck = ["*NODE", *(f"{n}, {x}, {y}, {z}" for n, (x, y, z) in enumerate(corners, 1))]
    deck += ["*ELEMENT, TYPE=C3D8, ELSET=ALL", "1, 1, 2, 3, 4, 5, 6, 7, 8", "*INCLUDE, INPUT=metal.inp"]
    deck += ["*SOLID SECTION, ELSET=ALL, MATERIAL=METAL", "*STEP", "*STATIC", "0.25, 1", "*BOUNDARY"]
    deck += [
        f"{n}, {k}, {k}, {0.004 * at}"
        for n, c in enumerate(corners, 1)
        for k, at in enumerate(c, 1)
        if k == 1 or not at
    ]
    Path("job.inp").write_text("\n".join([*deck, "*EL PRINT, ELSET=ALL", "S", "*END STEP", ""]))
    subprocess.run(["ccx", "job"], check=True, capture_output=True)
    assert float(Path("job.dat").read_text().split()[-6]) == pytest.approx(bilinear([0.004])[0], 5e-3)


def test_fields_hold_the_plastic_strain(jaxhom):
    jaxhom(f"{RUN} --fields last.vti")
    plastic = jh.io.read("last.vti", dataset="equivalent_plastic_strain").cell
    np.testing.assert_allclose(plastic, (abs(bilinear(STRAINS)[-1]) - 0.1) / 7, 1e-3)


def interrupted_after(count, monkeypatch):
    real, taken = steps.step, []

    def step(*arguments):
        taken.append(not isinstance(arguments[2], np.ndarray) or None)
        if taken.count(None) > count:
            raise KeyboardInterrupt
        return real(*arguments)

    monkeypatch.setattr(steps, "step", step)


def test_an_interrupted_run_resumes_and_another_does_not(jaxhom, monkeypatch):
    monkeypatch.setattr("jaxhom.solver.histories.kept._SHARE", np.inf)
    with monkeypatch.context() as patch:
        interrupted_after(5, patch)
        jaxhom(f"{RUN} --out curve.csv", 130)
    assert "Resuming" not in jaxhom(RUN.replace("0.1", "0.11"))[1]
    interrupted_after(3, monkeypatch)
    assert "Resuming after step 5 of 8" in jaxhom(f"{RUN} --out curve.csv")[1]
    np.testing.assert_allclose(column("curve.csv", "s22"), bilinear(STRAINS), 2e-4)
    assert not Path("layers.npy.unfinished").exists()


def test_a_stored_run_of_version_1_resumes(jaxhom):
    shutil.copytree(DATA / "simulation_v1", "kept")
    assert "Resuming after step 5 of 8" in jaxhom(f"{RUN} --out curve.csv --checkpoint kept")[1]
    np.testing.assert_allclose(column("curve.csv", "s22"), bilinear(STRAINS), 2e-4)


@pytest.mark.slow
def test_beyond_the_limit_load_the_curve_so_far_is_written(jaxhom):
    command = f"simulate layers.npy {PHASES.replace('=7 ', '=0 ')[:-1]}0 --stress ,0.12,,,, --steps 4 --out curve.csv"
    assert "step 4 of 4: its stress is beyond the limit load, which is about 0.099" in jaxhom(command, 1)[1]
    np.testing.assert_allclose(column("curve.csv", "e22"), np.array([0.03, 0.06, 0.09]) / 70, 1e-4)


# From FANS 0.6.2 (DataAnalyticsEngineering/FANS), converged to 1e-11: the last stress, in its own order and basis.
SMALL = [[0.002, -0.001, 0, 0.001, 0.002, -0.003], [0.004, -0.002, 0, 0.002, 0.004, -0.006]]
MIXED = {"strain_indices": [0, 4], "stress_indices": [1, 2, 3, 5], "strain": [[0.002, 0.001], [0.004, 0.003]]}
FANS_RUNS = [
    pytest.param(
        "PseudoPlasticNonLinearHardening",
        {"hardening_parameter": [0], "hardening_exponent": [0.2], "eps_0": [0.01]},
        {"FE_type": "BBAR", "macroscale_loading": [SMALL]},
        [0.218115223138, 0.058855287970, 0.144628382221, 0.019906616467, 0.038192041316, -0.062200027501],
    ),
    pytest.param(
        "PseudoPlasticLinearHardening",
        {"hardening_parameter": [2]},
        {"macroscale_loading": [MIXED | {"stress": [[0, 0.01, 0.02, 0], [0, 0.02, 0.03, 0]]}] * 2},
        [0.199107279698, 0, 0.02, 0.03, 0.051960815588, 0],
        marks=pytest.mark.slow,
    ),
    pytest.param(
        "SaintVenantKirchhoff",
        {},
        {"strain_type": "large", "macroscale_loading": [[[1.1, 0.2, 0, 0, 1, 0, 0.05, 0, 0.95]]]},
        [
            15.49223276,
            10.45209849,
            1.95836106,
            8.49436627,
            5.54147792,
            -0.01415377,
            2.32072746,
            0.41127224,
            -0.36787067,
        ],
        marks=pytest.mark.slow,
    ),
]


@pytest.mark.parametrize(("model", "constants", "entries", "expected"), FANS_RUNS)
def test_a_fans_input_gives_fanss_stress(jaxhom, model, constants, entries, expected):
    cell, finite = np.zeros((4, 4, 4), np.uint8), len(expected) == 9
    cell[:2, :3, 1:3] = 1
    with h5py.File("cell.h5", "w") as file:
        file["cell/ms"] = cell.T
    properties = [{"bulk_modulus": [K], "shear_modulus": [G]} for K, G in ((62.5, 28.8462), (222.222, 166.6667))]
    models = model, "CompressibleNeoHookean" if finite else "LinearElasticIsotropic"
    properties[0] |= constants | {"yield_stress": [0.1]}
    groups = [{"phases": [k], "matmodel": models[k], "material_properties": properties[k]} for k in (0, 1)]
    structure = {"filepath": "cell.h5", "datasetname": "/cell/ms", "L": [1, 1.5, 2]}
    Path("input.json").write_text(json.dumps({"microstructure": structure, "materials": groups} | entries))
    jaxhom("simulate input.json --float64 --out curve.csv")
    names = [f"P{i}{j}" for i in "123" for j in "123"] if finite else ["s11", "s22", "s33", "s12", "s13", "s23"]
    found = np.array([column("curve.csv", name)[-1] for name in names]) * (1 if finite else np.sqrt([1, 1, 1, 2, 2, 2]))
    np.testing.assert_allclose(found, expected, atol=1e-7 * max(expected))
    assert "Use jaxhom simulate" in jaxhom("homogenize input.json --scheme hex8", 1)[1]


def test_fanss_viscosity_relates_the_norms_of_tensors():
    # FANS itself prints 0.186, as it evaluates the stress once more after it has stored the step's flow.
    constants = {"bulk_modulus": 62.5, "shear_modulus": 25, "yield_stress": 0.1, "viscosity": 0.5}
    constants |= {"isotropic_hardening_parameter": 0, "kinematic_hardening_parameter": 0}
    properties = {name: [value] for name, value in constants.items()} | {"time_step": 0.01}
    document = {"matmodel": "J2ViscoPlastic_LinearIsotropicHardening", "material_properties": properties}
    Path("input.json").write_text(json.dumps(document | {"macroscale_loading": [[[0, 0, 0, 0.01, 0, 0]]]}))
    with with_laws():
        law = materials_of(read_phases("input.json"), None, law_from_constants).by_label[0]
    (loading,) = read_fans_loading(Path("input.json"))
    stress = law(np.ravel(loading["strain"]), dt=loading["times"][0])[0]
    # 2 G is the viscosity over dt, so half of the trial stress's excess is left.
    assert float(stress[5]) * 2**0.5 == pytest.approx((0.5 + 0.1 * (2 / 3) ** 0.5) / 2, 1e-5)


def test_legs_hold_their_last_load_and_have_their_own_times():
    loading = typed_loading(None, "2,,,,,1:0", None, 2, "1:11")
    np.testing.assert_array_equal([loading["stress"][0], loading["stress"][5]], [[1, 2, 2, 2], [0.5, 1, 0.5, 0]])
    np.testing.assert_array_equal(loading["times"], [0.5, 1, 6, 11])
    F = typed_loading(None, None, "2,1,0,0,,0,0,0,1", 2, None)["deformation"]
    np.testing.assert_array_equal([F[0][0], F[0][1], F[2][2]], [[1.5, 2], [0.5, 1], [1, 1]])
    assert F[1][1] is None


@pytest.mark.parametrize(
    "text",
    [
        b"time,e11,s23\n1,0.01,0.002\n2.5,0.02,0\n",
        "Step;Time [s];eps_xx [%];sigma zy (MPa)\r\n1;1;1;2\r\n2;2,5;2,0;0\r\n".encode("utf-16"),
        b"\xef\xbb\xbf# a test\nt\tstrain11\tS32\n1\t1e-2\t2e-3\n\n2.5\t2e-2\t0\n",
    ],
)
def test_a_table_of_steps_in_any_layout(text):
    Path("path.csv").write_bytes(text)
    loading = read_path(Path("path.csv"), "GPa")
    np.testing.assert_allclose(
        [loading["times"], loading["strain"][0], loading["stress"][3]], [[1, 2.5], [0.01, 0.02], [0.002, 0]]
    )
    assert sum(value is None for value in loading["strain"] + loading["stress"]) == 10


def test_constants_name_their_laws():
    elastic = {"K": 3.0, "G": 1.0}
    table = {"yield_stress1": 0.1, "yield_stress2": 0.2, "plastic_strain1": 0.0, "plastic_strain2": 0.1}
    assert law_from_constants(elastic | table).plastic_strain.tolist() == [0, 0.1]
    assert law_from_constants(elastic | {"yield_stress": 0.1, "compression": 0.2}).compression == 0.2
    assert law_from_constants(elastic | {"relaxation_time": 2.0, "shear_share": 0.5}).moduli_at(0.0)[1] == 0.5
    assert law_from_constants(elastic, finite=True).finite


def test_one_table_with_units_serves_both_commands(jaxhom):
    Path("phases.csv").write_text("label,E [GPa],nu,Yield strength [MPa],hardening [GPa]\n0-1,70,0,100,7\n")
    jaxhom(RUN.replace(PHASES, "--materials phases.csv") + " --out curve.csv")
    np.testing.assert_allclose(column("curve.csv", "s22 [GPa]"), bilinear(STRAINS), 2e-4)
    assert json.loads(jaxhom(f"homogenize layers.npy {PHASES} --json")[0])["constants"]["E1"] == pytest.approx(70)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (PHASES, "Give the load by --strain"),
        (f"{PHASES} --strain 0.01", "takes 6 components"),
        (f"{PHASES} --strain 0.01,,,,, --stress 1,,,,,", "component 11 is given twice"),
        (f"{PHASES} --strain 1:2,1:2:3,,,,", "one for each of the 3 legs"),
        (f"{PHASES} --strain 0.01,,,,, --out curve.json", "End the name in one of .csv .inp"),
        (f"{PHASES} --deformation 1.1,0,0,0,1,0,0,0,1", "small strain only. Give the load with --strain."),
        (f"{PHASES},viscosity=1 --strain 0.01,,,,,", "with --time"),
        ("--phase E=1,nu=0,hardening=1 --strain 0.01,,,,,", "(hardening) do not define a law"),
        ("--phase E=1,nu=0,yeild_stress=1 --strain 0.01,,,,,", "Did you mean yield_stress?"),
    ],
)
def test_mistakes_are_named_and_leave_nothing(jaxhom, options, message):
    assert message in jaxhom(f"simulate layers.npy {options}", 1)[1]
    assert [path.name for path in Path().iterdir()] == ["layers.npy"]
