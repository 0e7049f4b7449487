"""Materials from tables, FANS inputs and DAMASK files."""

import json

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxhom as jh
from jaxhom._base.text import parse_number, write_csv
from jaxhom.io.constants import material_from_constants

CSV = "label,name,E,nu\n87,Graphit weiß,39.725,0.2225\n182,ferrite,210,0.3\n"
TOML = "# Gefüge\n[phase.87]\nE = 39.725\nnu = 0.2225\n\n[phase.182]\nE = 210\nnu = 0.3\n"
PAIRS = ((0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1))


@pytest.fixture
def read(tmp_path):
    def read(name, text, encoding="utf-8", reader=jh.io.read_materials):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return reader(tmp_path / name)

    return read


def assert_cast_iron(materials):
    assert list(materials) == [87, 182]
    np.testing.assert_allclose([(m.E, m.nu) for m in materials.values()], [(39.725, 0.2225), (210, 0.3)])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(("name", "text"), [("a.csv", CSV), ("a.toml", TOML), ("A.TOML", TOML.upper())])
def test_encodings_line_ends_and_letter_case(name, text, line_end, encoding, read):
    assert_cast_iron(read(name, text.replace("\n", line_end), encoding))


@pytest.mark.parametrize(
    "text",
    [
        CSV.replace(",", ";").replace(".", ","),
        "sep=;\n" + CSV.replace(",", ";"),
        CSV.replace(",", "\t").upper(),
        CSV.replace("name", "Bemerkung"),
        'Cast iron, measured\n\n Phase , E (GPa) , Nu [-],\n87,"39,725","0,2225",\n,,,\n# ferrite\n182,210,"0,3",\n',
        ",label,E,nu,K,G\n0,182.0,,,175,80.76923076923077\n1,87.0,39.725,0.2225\n",
    ],
)
def test_spreadsheet_layouts(text, read):
    assert_cast_iron(read("a.csv", text))


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.csv", 'label,E,nu\n0,"3,101",0.41\n', "line 2: E: '3,101' may mean 3101 or 3.101"),
        ("a.csv", "label;E;nu\n0;3.101;0,41\n", "may mean 3101 or 3.101"),
        ("a.csv", "label,E,nu\n0,3101,0,41\n", "decimal comma"),
        ("a.csv", "label,E,nu\n0,1,0.3\n0,2,0.3\n", "line 3: The label 0 is given twice"),
        ("a.csv", "label,E,nu\nresin,1,0.3\n", "not a whole number"),
        ("a.csv", "label,E,nu\n0,stiff,0.3\n", "'stiff' is not a finite number"),
        ("a.csv", "label,E,nuu\n0,1,0.3\n", "Did you mean nu"),
        ("a.csv", "label,K (GPa),G (stones)\n0,1,300\n", "'stones' is not a known unit"),
        ("a.csv", "0,1,0.3\n", "header row"),
        ("a.csv", "label,E,nu\n", "no phase"),
        ("a.csv", "label,E,nu\n4,1,\n", "Phase 4.*Missing: nu"),
        ("a.toml", "[phase.0]\nE = 1\nnu = 0,3\n", "nu = 0,3.*decimal comma"),
        ("a.toml", "[phase.0]\nE = 1\ne = 2\nnu = 0.3\n", "E is given twice"),
        ("a.toml", "[phase.0]\nE = { mean = 1, std = 0.1 }\nnu = 0.3\n", "not a finite number"),
        ("a.toml", "[phase.3]\nE = 1\nnu = 0.6\n", "Phase 3.*nu=0.6"),
        ("a.toml", "E = 1\n", r"\[phase.0\]"),
        ("a.ods", "PK", ".toml .csv"),
        ("a.xlsx", "PK", "cannot be read as a workbook"),
        ("a.json", '{"matmodel": "J2Plasticity"}', "'J2Plasticity' is not among"),
        ("a.json", "{}", "'materials' of a FANS input"),
        ("a.yaml", "phase: {}", "'material' of a DAMASK"),
        ("a.yaml", "phase: {}\nmaterial: [{constituents: [{}, {}]}]", "2 constituents"),
        ("a.yaml", "phase: {}\nmaterial: [{constituents: [{O: [1, 1, 0, 0]}]}]", "unit quaternion"),
    ],
)
def test_mistakes_are_named(name, text, message, read):
    with pytest.raises(ValueError, match=f"{name}.*{message}"):
        read(name, text)


def test_three_decimals_between_commas_are_decimals(read):
    assert read("a.csv", "label,K,G\n0,62.500,28.846\n")[0].K == 62.5


def test_one_table_serves_stiffness_and_conductivity(read):
    text = "label,E,nu,Conductivity (W/m K)\n0,0,,0\n1,210,0.3,80.4\n"
    assert read("a.csv", text, reader=jh.io.read_conductivities) == {0: 0, 1: 80.4}
    assert [material.E for material in read("a.csv", text).values()] == pytest.approx([0, 210])


@given(st.floats(allow_nan=False, allow_infinity=False), st.sampled_from(".,"))
def test_any_number_is_read_back_with_either_decimal_mark(number, mark):
    assert parse_number(repr(number).replace(".", mark), decimal_mark=mark) == number


@pytest.mark.parametrize("text", ["1,234,567.5", "1.234.567,5", "1 234 567,5", "1'234'567.5"])
def test_grouped_thousands(text):
    assert parse_number(text, decimal_mark=None) == 1234567.5


def test_text_written_to_a_spreadsheet_is_no_formula(tmp_path):
    write_csv(tmp_path / "a.csv", [["=1+1", "@x", -2.5, None]], overwrite=False)
    assert (tmp_path / "a.csv").read_text() == "'=1+1,'@x,-2.5,\n"


def test_every_set_of_constants_gives_the_same_isotropic_tensor():
    axes = {"E1": 2.5, "E2": 2.5, "G12": 1, "nu12": 0.25, "nu23": 0.25}
    entries = {"C11": 3, "C22": 3, "C33": 3, "C12": 1, "C13": 1, "C23": 1, "C44": 1, "C55": 1, "C66": 1}
    expected = np.diag([2, 2, 2, 1, 1, 1]) + np.pad(np.ones((3, 3)), (0, 3))
    for constants in (
        {"e": 2.5, "NU": 0.25},
        {"K": 5 / 3, "G": 1},
        {"lambda": 1, "mu": 1},
        {"C_11": 3, "c12": 1, "C44": 1},
        axes,
        axes | {"E3": 2.5, "G13": 1, "G23": 1, "nu13": 0.25},
        entries,
    ):
        material = material_from_constants(constants)
        np.testing.assert_allclose(getattr(material, "stiffness", material), expected, rtol=1e-6)
    assert jax.grad(lambda c: material_from_constants(entries | {"C16": c}).sum())(0.1) == 2


def test_fans_groups_and_its_older_layout(read):
    def group(bulk, shear):
        properties = {"bulk_modulus": bulk, "shear_modulus": shear}
        return {"matmodel": "LinearElasticIsotropic", "material_properties": properties}

    newer = {"materials": [group([5, 1], [6, 2]) | {"phases": [2, 0]}, group([3], [4]) | {"phases": [1]}]}
    for document in (newer, group([1, 3, 5], [2, 4, 6])):
        materials = read("a.json", json.dumps(document))
        assert {label: (m.K, m.G) for label, m in materials.items()} == {0: (1, 2), 1: (3, 4), 2: (5, 6)}


def test_fans_thermal_input(read):
    document = {"matmodel": "LinearThermalIsotropic", "material_properties": {"conductivity": [1, 10]}}
    assert read("a.json", json.dumps(document), reader=jh.io.read_conductivities) == {0: 1, 1: 10}


def test_fans_triclinic_gives_the_stress_that_fans_computes(read):
    rng = np.random.default_rng(0)
    root, gradient = rng.normal(size=(6, 6)), rng.normal(size=(3, 3))
    mandel, strain = root @ root.T, gradient + gradient.T
    properties = {f"C_{i + 1}{j + 1}": [mandel[i, j]] for i in range(6) for j in range(i, 6)}
    document = {"matmodel": "LinearElasticTriclinic", "material_properties": properties}
    weights = np.sqrt([1, 1, 1, 2, 2, 2])
    xx, yy, zz, xy, xz, yz = mandel @ (weights * strain[[0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]]) / weights
    ours = read("a.json", json.dumps(document))[0] @ [strain[i, j] * (1 + (i != j)) for i, j in PAIRS]
    np.testing.assert_allclose(ours, [xx, yy, zz, yz, xz, xy])


def damask_file(lattice, quaternion):
    elastic = "type: Hooke, C_11: 160e9, C_12: 90.e+9, C_44: 45e9, C_13: 70e9, C_33: 180e9, C_66: 30e9"
    return (
        f"phase:\n  A: {{lattice: {lattice}, mechanical: {{elastic: {{{elastic}}}}}}}\n"
        f"material:\n  - constituents: [{{phase: A, v: 1.0, O: {list(map(float, quaternion))}}}]\n"
    )


@pytest.mark.parametrize(
    ("lattice", "c13", "c33", "c66"), [("cI", 90, 160, 45), ("hP", 70, 180, 35), ("tI", 70, 180, 30)]
)
def test_damask_lattices_and_the_sense_of_its_quaternions(lattice, c13, c33, c66, read):
    crystal = np.diag([0.0, 0, 0, 45, 45, c66])
    crystal[:3, :3] = [[160, 90, c13], [90, 160, c13], [c13, c13, c33]]
    # Bunge's angles give the quaternion (Rowenhorst et al. 2015, with P = -1) and, apart from it, Bunge's matrix g
    # from sample to lattice coordinates.
    phi1, Phi, phi2 = 0.4, 1.1, 2.3
    total, difference, c, s = (phi1 + phi2) / 2, (phi1 - phi2) / 2, np.cos(Phi / 2), np.sin(Phi / 2)
    quaternion = c * np.cos(total), s * np.cos(difference), s * np.sin(difference), c * np.sin(total)

    def frame_turned_about_z(angle):
        return np.array([[np.cos(angle), np.sin(angle), 0], [-np.sin(angle), np.cos(angle), 0], [0, 0, 1]])

    g = frame_turned_about_z(phi2) @ np.roll(frame_turned_about_z(Phi), 1, (0, 1)) @ frame_turned_about_z(phi1)
    index = np.array([[0, 5, 4], [5, 1, 3], [4, 3, 2]])
    sample = np.einsum("ai,bj,ck,dl,abcd->ijkl", g, g, g, g, crystal[index][..., index])
    expected = [[sample[(*row, *column)] for column in PAIRS] for row in PAIRS]
    np.testing.assert_allclose(read("a.yaml", damask_file(lattice, quaternion))[0] / 1e9, expected, atol=1e-10)
