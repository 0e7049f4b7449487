"""The cells that a study makes of its [cell] table."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import jaxhom as jh
from jaxhom.study.problem import take

SOLID = {"E": {"mean": 10, "std": 1}, "nu": 0.3}
COPPER = {"C11": 169.1, "C12": 122.2, "C44": {"mean": 75.42, "std": 1}}


def between(lower, upper):
    return {"dist": "uniform", "lower": lower, "upper": upper}


def grids(plan):
    """The cell of each distinct point, with that point."""
    points = (take(task.points, 0) for task in plan.tasks if not task.optional)
    return [(point, plan.problem.cell.at(0, point)) for point in points]


@pytest.mark.parametrize("kind", jh.geometry.GENERATORS)
def test_every_generator_can_be_named(planned, kind):
    amount = {"grains": 5} if kind == "voronoi" else {"fraction": between(0.2, 0.3)}
    phases = {0: SOLID} | ({} if kind == "voronoi" else {1: "void"})
    plan = planned({"cell": {"kind": kind.upper(), "shape": [16, 16, 16]} | amount, "phase": phases})
    options = plan.problem.spec.cell.options({"fraction": 0.25})
    assert options.keys() <= plan.problem.spec.cell.arguments.keys() and {0.25, 5} & set(options.values())


def test_options_of_every_type_reach_the_generator(planned):
    nodes, struts = [[0, 0, 0], [1, 0, 0], [0, 1, 0]], [[0, 1], [0, 2]]
    cell = {"kind": "lattice", "shape": [8, 8, 8], "fraction": 0.2, "nodes": nodes, "struts": struts}
    table = planned({"cell": cell, "phase": {0: "void", 1: SOLID}}).problem.spec.cell
    assert table.options({}) == {"fraction": 0.2, "nodes": nodes, "struts": struts, "smooth": False}
    cell = {
        "kind": "minimal surface",
        "shape": [8, 8, 8],
        "fraction": between(0.2, 0.3),
        "surface": "IWP",
        "sheet": True,
    }
    table = planned({"cell": cell, "phase": {0: "void", 1: SOLID}}).problem.spec.cell
    assert table.options({"fraction": 0.3}) == {"fraction": 0.3, "surface": "iwp", "sheet": True, "smooth": True}


def test_a_coating_and_voids_follow_their_inputs(planned):
    cell = {
        "kind": "fiber",
        "shape": [1, 48, 48],
        "fraction": 0.3,
        "coating": between(0.04, 0.08),
        "voids": between(0, 0.04),
    }
    plan = planned({"cell": cell, "phase": dict.fromkeys(range(3), SOLID), "uq": {"order": 1}})
    assert plan.inputs.names[:2] == ("coating", "voids") and len(grids(plan)) == 4
    for point, grid in grids(plan):
        coated = np.pi * (np.sqrt(0.3 / np.pi) + point["coating"]) ** 2
        shares = np.bincount(grid.cell.ravel()) / grid.cell.size
        np.testing.assert_allclose(shares[1:], [0.3, coated - 0.3, point["voids"]], atol=0.003)
    assert not np.any(plan.problem.materials(point)[3].stiffness)


@pytest.mark.slow
def test_an_uncertain_radius_keeps_the_fraction():
    cell = {"kind": "fibers", "shape": [1, 32, 32], "fraction": 0.3, "radius": between(0.09, 0.11), "smooth": True}
    phases = {0: {"conductivity": 1}, 1: {"conductivity": between(9, 11)}}
    outputs = jh.study.run({"cell": cell, "phase": phases, "solver": {"grid_check": False}}).summary["outputs"]
    assert outputs["k1"]["mean"] == pytest.approx(3.7, rel=2e-3) and outputs["k1"]["sobol_total"]["radius"] < 1e-3
    # Maxwell's formula.
    assert outputs["k2"]["mean"] == pytest.approx((11 + 0.3 * 9) / (11 - 0.3 * 9), rel=0.06)


@pytest.mark.slow
def test_a_weave_is_solved_with_its_yarns_directions():
    phases = {0: {"conductivity": 1}, 1: {"k1": between(19, 21), "k2": 1}}
    cell = {"kind": "plain_weave", "shape": [16, 16, 8], "fraction": 0.4}
    result = jh.study.run({"cell": cell, "phase": phases, "solver": {"grid_check": False}})
    weave = jh.geometry.plain_weave((16, 16, 8), 0.4)
    exact = jh.conductivity(weave.cell, [1.0, [20.0, 1, 1]], rotations=weave.rotations).conductivity
    np.testing.assert_allclose(result.conductivity[0, 2], exact, atol=2e-3)
    assert result.total.mean["k1"] == pytest.approx(result.total.mean["k2"], rel=0.01)


@pytest.mark.slow
def test_a_generated_polycrystal_needs_only_its_crystal():
    """A cubic crystal's grains share one bulk modulus, and copper's Hill average is E = 127.3 GPa."""
    result = jh.study.run({"cell": {"kind": "voronoi", "shape": [12, 12, 12], "grains": 60}, "phase": {0: COPPER}})
    np.testing.assert_allclose(jh.isotropic_constants(result.stiffness).K, (169.1 + 2 * 122.2) / 3, rtol=1e-4)
    assert (
        result.total.mean["E"] == pytest.approx(127.3, rel=0.03) and result.summary["outputs"]["E"]["grid_error"] < 0.02
    )


def test_the_grains_of_a_file_are_turned(planned, tmp_path):
    text = """***tesr
 **format
   2.2
 **general
   3
   2 1 1
   1.0 1.0 1.0
 **cell
   2
  *ori
   rodrigues:passive
   0.0 0.0 0.0
   0.1 0.2 0.3
 **data
   ascii
   1 2
***end
"""
    (tmp_path / "grains.tesr").write_text(text)
    ((_, grid),) = grids(planned({"cell": {"file": "grains.tesr"}, "phase": {1: COPPER}}))
    angles = Rotation.from_matrix(grid.rotations.reshape(2, 3, 3)).magnitude()
    assert grid.cell.ravel().tolist() == [1, 1]
    np.testing.assert_allclose(angles, [0, 2 * np.arctan(np.sqrt(0.14))], atol=1e-6)


def test_a_surface_is_cut_into_voxels(planned, tmp_path):
    corners = np.vstack([np.zeros(3), np.eye(3)])
    facets = (
        "".join(f"vertex {x} {y} {z}\n" for x, y, z in corners[face])
        for face in ([0, 2, 1], [0, 1, 3], [0, 3, 2], [1, 2, 3])
    )
    body = "".join(f"facet normal 0 0 0\nouter loop\n{facet}endloop\nendfacet\n" for facet in facets)
    (tmp_path / "corner.stl").write_text(f"solid corner\n{body}endsolid corner\n")
    cell = {"file": "corner.stl", "shape": 12, "smooth": True, "box": [[0, 1], [0, 1], [0, 2]]}
    ((_, grid),) = grids(planned({"cell": cell, "phase": {0: "void", 1: SOLID}}))
    assert grid.cell.shape == (6, 6, 12) and grid.cell.mean() == pytest.approx(1 / 12, rel=0.02)


def test_a_cell_beyond_the_memory_is_refused_before_it_is_drawn():
    with pytest.raises(ValueError, match=r"needs .* \d+.* GB"):
        jh.study.run({"cell": {"kind": "gyroid", "shape": [900] * 3, "fraction": 0.2}, "phase": {0: SOLID, 1: SOLID}})


@pytest.mark.slow
@pytest.mark.parametrize("boundary", ["mirror", "affine"])
def test_a_porous_scan_with_faces(tmp_path, boundary):
    cell = np.asarray(jh.geometry.fiber((1, 24, 24), 0.4))[:, 5:20, 8:]
    np.save(tmp_path / "scan.npy", cell)
    solid = {"E": {"dist": "uniform", "lower": 8, "upper": 12}, "nu": {"dist": "uniform", "lower": 0.2, "upper": 0.4}}
    tables = {"cell": {"file": str(tmp_path / "scan.npy")}, "phase": {0: solid, 1: {"E": 0}}}
    result = jh.study.run(tables | {"solver": {"boundary": boundary}})
    E, nu = (result.points[f"phase.0.{name}"][7] for name in ("E", "nu"))
    C = jh.homogenize(cell, [jh.isotropic(E=E, nu=nu), jh.isotropic(E=0.0)], boundary=boundary).stiffness
    np.testing.assert_allclose(result.stiffness[0, 7], C, atol=2e-3 * float(C[1, 1]))
    assert result.summary["outputs"]["E2"]["grid_error"] > 0
