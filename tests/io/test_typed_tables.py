"""Tables as engineers type them: spelled-out titles, units, ranges, further columns and usual sets of constants."""

import csv
import datetime
import itertools

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxhom as jh
from jaxhom.io.constants import material_from_constants
from jaxhom.io.names import find_constant
from jaxhom.io.tables.columns import read_column


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def as_typed(cell):
    try:
        return float(cell)
    except ValueError:
        return cell or None


@pytest.fixture(params=["csv", "xlsx"])
def table(request, tmp_path):
    def write(text):
        if request.param == "xlsx":
            rows = [list(map(as_typed, row)) for row in csv.reader(text.splitlines())]
            return workbook(tmp_path / "a.xlsx", notes=[["From the data sheets"]], phases=rows)
        (tmp_path / "a.csv").write_text(text, encoding="utf-8")
        return tmp_path / "a.csv"

    return write


@pytest.mark.parametrize(
    "text",
    [
        "label,name,E,unit,nu\n0,epoxy,3100,MPa,0.35\n1,glass,72,GPa,0.22",
        "label,E,nu\n0,3100 MPa,0.35\n1,72GPa,0.22",
        "label,E,nu\n0,3.1 x 10^9 Pa,0.35\n1,72 kN/mm\u00b2,0.22",
        "label,Young's modulus [GPa],Poisson ratio\n0,3.1,0.35\n1,72,0.22",
        "Phase ID,Young\u2019s Modulus (E) in GPa,Poisson's ratio \u03bd (-)\n0,3.1,0.35\n1,72,0.22",
        "Gray value,E / GPa,v\n0,3.1,0.35\n1,72,0.22",
        "id,E_GPa,nu,rho_kg_m3\n0,3100 N/mm2,0.35,1200\n1,72,0.22,2500",
        "label,E (GPa),nu\n-,-,-\n0,\uff13\uff0e\uff11,0.35\n1,72,0.22",
        "label,E,nu\n,GPa,-\n0,3.1,0.35\n1,72,0.22",
        "label,Elastic modulus,nu\nunit,[GPa],[-]\n0,3.1,0.35\n1,72,0.22",
        "ID,Phase,E (GPa),nu,volume fraction,cost,Tg\n0,epoxy,3.1,0.35,0.6,4,120\n1,glass,72,0.22,0.4,2,n/a",
        "ID,label,E (GPa),nu,G (MPa)\n7,0,3.1,0.35,1150\n8,1,72,0.22,29500",
        "label,E,E unit,G,G unit\n0,3.1,GPa,1148.148148,MPa\n1,72000,MPa,29.50819672,GPa",
        "label,E,unit,nu,k,unit\n0,3100,MPa,0.35,,\n1,72,GPa,0.22,,",
        "Materials of the study\n\nmaterial,E (GPa),nu\n0,3.1,0.35\n1,72,0.22\n\nSource: data sheets",
    ],
)
def test_epoxy_beside_glass(text, table):
    path = table(text)
    assert jh.io.read_unit(path) == "GPa"
    for unit, factor in (None, 1), ("MPa", 1000), ("ksi", 145.0377):
        materials = jh.io.read_materials(path, unit=unit)
        assert list(materials) == [0, 1]
        np.testing.assert_allclose([(m.E / factor, m.nu) for m in materials.values()], [(3.1, 0.35), (72, 0.22)], 1e-6)


@pytest.mark.parametrize(
    ("text", "unit"), [("label,K [N/mm2],G [MPa]\n0,5000,1100", "MPa"), ("label,K,G\n0,5000,1100", None)]
)
def test_one_unit_or_none_changes_no_number(text, unit, table):
    material = jh.io.read_materials(table(text))[0]
    assert (material.K, material.G, jh.io.read_unit(table(text))) == (5000, 1100, unit)


def test_ranges_lists_and_voids(table):
    text = 'label,name,E,nu\n0,,void,\n1-3,,210,0.3\n"4, 6..7",,70,0.3\n8 to 9,pore,,\n5,,0,0.3'
    moduli = [material.E for material in jh.io.read_materials(table(text)).values()]
    assert moduli == pytest.approx([0, 210, 210, 210, 70, 0, 70, 70, 0, 0])


def test_conductivities_are_converted_too(table):
    path = table("label,E (GPa),nu,k (W/m K)\n0,3,0.3,26 mW/(m K)\n1,72,0.2,1.3")
    assert jh.io.read_conductivities(path) == {0: 0.026, 1: 1.3}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ID,phase,E,nu\n1,0,3.1,0.41\n2,1,72,0.22", "ID and phase hold different numbers. Which is the label"),
        ("label,E,nu\n0,3100 MPa,0.41\n1,72,0.22", "E = 72 without a unit, beside values in MPa"),
        ("label,E (GPa),unit,nu\n0,3100,MPa,0.41", "GPa by its title and in MPa by its row"),
        ("label,E (GPa),nu\n,MPa,\n0,3100,0.41", "GPa by its title and in MPa below"),
        ("label,E,nu\n0,3 GPA/s,0.41", "not a known unit"),
        ("label,E,nu\n0,3,0.41 GPa", "without a unit"),
        ("label,E,G,nu\n0,130,79,0.28", "G disagrees with E and nu.*cubic"),
        ("label,E1,E2,G12,G23,nu12,nu23\n0,230,15,15,7,0.2,0.4", "G23 disagrees with E2 and nu23"),
        ("label,EX,EY,GXY,NUXY,NUYZ\n0,230,15,15,0.01,0.4", "minor Poisson's ratio in Ansys"),
        ("label,C11,C12,C44,phi1\n0,168,121,75,30", "looks like an orientation"),
        ("label,C11,C12,C13,C33,C44,Cl4\n0,87,7,12,107,58,-18", "'Cl4' is not an entry"),
        ("label,E,nu,conductivty\n0,1,0.3,5", "Did you mean conductivity"),
        ("label,E,nu\n1-5,1,0.3\n5-9,2,0.3", "label 5 is given twice"),
        ("label,E,nu\n9-5,1,0.3", "not a whole number, or a range"),
        ("label,E,nu\n,1,0.3", "not a whole number"),
        ("label,E,nu\n0,5,void", "called void, but has a modulus"),
    ],
)
def test_what_is_ambiguous_is_asked_about(text, message, table):
    with pytest.raises(ValueError, match=message):
        jh.io.read_materials(table(text))


def test_a_legacy_code_page_keeps_titles_and_units(tmp_path):
    (tmp_path / "a.csv").write_text("label;Young\u2019s modulus [N/mm\u00b2];nu\n0;3100;0,35", "cp1252")
    (tmp_path / "a.toml").write_text('[phase.0]\nname = "Harz wei\u00df"\nE = "3100 N/mm\u00b2"\nnu = 0.35', "cp1252")
    for path in tmp_path.iterdir():
        assert jh.io.read_materials(path, unit="GPa")[0].E == pytest.approx(3.1)


def test_what_only_a_workbook_has(tmp_path):
    path, header = tmp_path / "a.xlsx", ["label", "E", "nu"]
    workbook(path, dry=[header, [0, 3.101, "0,41"]], wet=[header, [0, 2.5, 0.41]])
    with pytest.raises(ValueError, match=r"sheets dry, wet.*--sheet"):
        jh.io.read_materials(path)
    assert jh.io.read_materials(path, sheet="Dry")[0].E == pytest.approx(3.101)
    book = openpyxl.load_workbook(path)
    book["wet"]["B2"].number_format = '0.0 "GPa"'
    book.save(path)
    assert jh.io.read_unit(path, sheet="wet") == "GPa"
    for row, message in ([0, "=2*3", 0.4], "row 2: E: 'a formula"), ([datetime.date(2020, 1, 20), 1, 0.4], "a date"):
        with pytest.raises(ValueError, match=message):
            jh.io.read_materials(workbook(path, a=[header, row]))


@pytest.mark.parametrize(
    "text",
    [
        'unit = "GPa"\nphase.0 = "void"\n[phase.1-2]\nname = "glass"\n"Young\'s modulus" = 72\nnu = 0.22',
        '[[phases]]\nlabel = 0\nvoid = true\n[[phases]]\nlabel = [1, 2]\nE = "72 GPa"\npoisson_ratio = 0.22',
    ],
)
def test_toml_as_typed(text, tmp_path):
    (tmp_path / "a.toml").write_text(text)
    moduli = [material.E for material in jh.io.read_materials(tmp_path / "a.toml", unit="MPa").values()]
    assert moduli == pytest.approx([0, 72000, 72000])


def test_symbols_and_words():
    spellings = {
        "E1": ["E11", "E_x", "E_L", "Young's modulus E1"],
        "G12": ["G21", "G_xy", "GLT", "shear modulus 12"],
        "nu23": ["\u03bd\u2082\u2083", "v23", "PRYZ", "nu_TT"],
        "C12": ["c_21"],
        "lam": ["\u03bb", "Lam\u00e9's first parameter"],
        None: ["E12", "G11", "C77", "density", "value"],
    }
    for name, texts in spellings.items():
        assert [find_constant(text) for text in texts] == [name] * len(texts)


def stiffness(constants):
    material = material_from_constants(constants)
    return np.asarray(getattr(material, "stiffness", material))


@given(st.floats(0.1, 500), st.floats(0.05, 0.49))
def test_any_two_or_more_isotropic_constants(E, nu):
    known = {"E": E, "nu": nu, "K": E / (3 - 6 * nu), "G": E / (2 + 2 * nu), "lam": E * nu / (1 + nu) / (1 - 2 * nu)}
    for names in (names for count in range(2, 6) for names in itertools.combinations(known, count)):
        material = material_from_constants({name: known[name] for name in names})
        assert (material.K, material.G) == pytest.approx((known["K"], known["G"]))


def constants_of(C):
    S = np.linalg.inv(C)
    named = {f"C{i + 1}{j + 1}": C[i, j] for i in range(6) for j in range(6)}
    named |= {f"nu{i + 1}{j + 1}": -S[i, j] / S[i, i] for i in range(3) for j in range(3)}
    return named | dict(zip(("E1", "E2", "E3", "G23", "G13", "G12"), 1 / np.diag(S), strict=True))


def on_axes(normal, shear, **couplings):
    C = np.diag([0.0, 0, 0, *shear]) + np.pad(normal, (0, 3))
    for (_, i, j), value in couplings.items():
        C[int(i) - 1, int(j) - 1] = C[int(j) - 1, int(i) - 1] = value
    return C


ABOUT_Z = [[162, 92, 69], [92, 162, 69], [69, 69, 181]]
FIBER = on_axes([[231, 3, 3], [3, 16, 2], [3, 2, 16]], [7, 15, 15])


@pytest.mark.parametrize(
    ("C", "names"),
    [
        (FIBER, "E1 E2 G12 nu12 G23"),
        (FIBER, "E1 E2 G12 nu21 nu23 G23"),
        (FIBER, "E1 E2 E3 G12 G13 nu12 nu13 nu23"),
        (FIBER, "C11 C12 C22 C23 C66"),
        (FIBER, "C11 C12 C22 C44 C55"),
        (on_axes(ABOUT_Z, [47, 47, 35]), "C11 C12 C13 C33 C44"),
        (on_axes(ABOUT_Z, [47, 47, 35]), "C11 C13 C33 C44 C66"),
        (on_axes(ABOUT_Z, [47, 47, 35]), "E1 E3 G13 nu12 nu31"),
        (on_axes(ABOUT_Z, [47, 47, 20]), "C11 C12 C13 C33 C44 C66"),
        (on_axes(ABOUT_Z, [47, 47, 20], C16=9, C26=-9), "C11 C12 C13 C33 C44 C66 C16"),
        (on_axes(ABOUT_Z, [47, 47, 35], C14=-18, C24=18, C56=-18), "C11 C12 C13 C33 C44 C14"),
        (on_axes(np.full((3, 3), 121) + 47 * np.eye(3), [75] * 3), "E1 G12 nu12"),
        (on_axes([[90, 9, 7], [9, 50, 5], [7, 5, 30]], [3, 4, 6]), "E1 E2 E3 G12 G13 G23 nu21 nu31 nu32"),
    ],
)
def test_usual_sets_of_anisotropic_constants(C, names):
    known = constants_of(C)
    np.testing.assert_allclose(stiffness({name: known[name] for name in names.split()}), C, rtol=1e-5, atol=1e-12)


def test_a_trigonal_crystal_repeats_after_a_third_of_a_turn():
    C = stiffness({"C11": 87, "C12": 7, "C13": 12, "C33": 107, "C44": 58, "C14": -18, "C15": 5})
    third = [[-0.5, -(0.75**0.5), 0], [0.75**0.5, -0.5, 0], [0, 0, 1]]
    np.testing.assert_allclose(jh.rotate(C, np.array(third)).stiffness, C, atol=1e-4)


def test_damask_at_room_temperature_with_a_numbered_phase_and_a_merged_entry(tmp_path):
    (tmp_path / "a.yaml").write_text(
        "base: &base {type: Hooke, C_12: 2e11, C_44: 7e10}\n"
        "phase:\n  '1':\n    lattice: cF\n    mechanical:\n      elastic:\n        <<: *base\n"
        "        C_11: 3.7e11\n        C_11,T: -1e8\n        C_11,T^2: 2e4\n        T_ref: 0\n"
        "material: [{constituents: [{phase: 1, O: [1, 0, 0, 0]}]}]"
    )
    C = jh.io.read_materials(tmp_path / "a.yaml", unit="GPa")[0]
    assert (C[0, 0], C[0, 1], C[3, 3]) == pytest.approx((370 - 29.315 + 2e-5 * 293.15**2, 200, 70))


@pytest.mark.parametrize(
    ("text", "column", "unit"),
    [
        ("3.1\n3.25\n2.9", None, None),
        ("E (GPa)\n3.1\n3.25\n\n2.9", None, "GPa"),
        ("Tensile tests\nspecimen,E\n,GPa\n1,3.1\n2,3.25\n3,n/a\n4,2.9\nmean,3.08", None, "GPa"),
        ("speed,2\nE [GPa],nu\n3.1,0.3\n3.25,0.3\n2.9,", "Young's modulus", "GPa"),
        ("nu,strength\n0.3,3100 MPa\n0.3,3.25 GPa\n0.3,2.9 GPa", "STRENGTH", "GPa"),
        ("id,E,unit\nA,3100,MPa\nB,3.25,GPa\nC,2.9,GPa", "E", "GPa"),
        ("no,Vf [%]\n1,3.1\n2,3.25\n3,2.9", "Vf", "%"),
        ("Vf in %\n3.1\n3.25\n2.9", None, "%"),
        ("0.3,3.1\n0.3,3.25\n0.3,2.9", 2, None),
    ],
)
def test_a_column_of_measurements(text, column, unit, table):
    found = read_column(table(text), column)
    assert (found.values.tolist(), found.unit) == ([3.1, 3.25, 2.9], unit)


@pytest.mark.parametrize(
    "text", ["E\n3,1\n3,25\n3", "nu;E\n0,3;3,1\n0,3;3,25\n0,3;3", "nu E\n0.3 3.1\n0.3  3.25\n0.3 3"]
)
def test_a_column_with_decimal_commas_or_spaces(text, tmp_path):
    (tmp_path / "a.txt").write_text(text)
    assert read_column(tmp_path / "a.txt", "E").values.tolist() == [3.1, 3.25, 3]


@pytest.mark.parametrize(
    ("text", "column", "message"),
    [
        ("E,nu\n3,0.3", None, "Several columns fit.*1 E, 2 nu"),
        ("E,nu\n3,0.3", "G", "no column 'G'"),
        ("E\n3\nbroke\n4", "E", "3: 'broke' is not a finite number"),
        ("E\n3 GPa\n4000", None, "Which unit"),
        ("E\nnone", None, "no numbers"),
    ],
)
def test_mistakes_in_a_column(text, column, message, table):
    with pytest.raises(ValueError, match=message):
        read_column(table(text), column)
