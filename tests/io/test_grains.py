"""Grain orientations from Neper and DREAM.3D, against the conventions that their manuals state.

Both take the sample's axes to the crystal's. Neper's manual tabulates every descriptor for a turn of 30 degrees about
x; DREAM.3D's says that it uses passive rotations from sample to crystal, with Bunge's angles.
"""

import h5py
import jax
import numpy as np
import pytest
from image_files import tesr_file

import jaxhom as jh

AXIS, ANGLE = np.array([2.0, -3, 6]) / 7, np.radians(50)
CELL = np.random.default_rng(0).integers(1, 3, (3, 4, 5))
SPACING = (0.5, 0.25, 2.0)
ZINC = np.diag([0.0, 0, 0, 39, 39, 64]) + np.pad([[161, 33, 50], [33, 161, 50], [50, 50, 61]], (0, 3))
PAIRS = ((0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1))


def turn(axis, angle):
    """Rodrigues' formula. Its columns are the turned axes, and its transpose is Bunge's matrix g."""
    cross = np.cross(np.eye(3), axis)
    return np.eye(3) + np.sin(angle) * cross + (1 - np.cos(angle)) * cross @ cross


def bunge(rotation):
    g = rotation.T
    return np.array([np.arctan2(g[2, 0], -g[2, 1]), np.arccos(g[2, 2]), np.arctan2(g[0, 2], g[1, 2])]) % (2 * np.pi)


def descriptors(axis, angle):
    first, tilt, last = np.degrees(bunge(turn(axis, angle)))
    return {
        "rodrigues": np.tan(angle / 2) * axis,
        "euler-bunge": [first, tilt, last],
        "euler-kocks": [(first - 90) % 360, tilt, (90 - last) % 360],
        "euler-roe": [(first - 90) % 360, tilt, (last + 90) % 360],
        "rotmat": turn(axis, angle).T.ravel(),
        "axis-angle": [*axis, np.degrees(angle)],
        "quaternion": [np.cos(angle / 2), *np.sin(angle / 2) * axis],
    }


ROTATION, OTHER = turn(AXIS, ANGLE), turn(AXIS[::-1], 2.0)
IN_THE_MANUAL = {
    "rodrigues": [0.267949192, 0, 0],
    "euler-bunge": [0, 30, 0],
    "euler-kocks": [270, 30, 90],
    "euler-roe": [270, 30, 90],
    "rotmat": [1, 0, 0, 0, 0.866025404, 0.5, 0, -0.5, 0.866025404],
    "axis-angle": [1, 0, 0, 30],
    "quaternion": [0.965925826, 0.258819045, 0, 0],
}


def words(values):
    return " ".join(map(str, np.ravel(values)))


def turned_zinc(rotation):
    index = np.array([[0, 5, 4], [5, 1, 3], [4, 3, 2]])
    full = np.einsum("ia,jb,kc,ld,abcd->ijkl", *[rotation] * 4, ZINC[index][..., index], optimize=True)
    return [[full[(*row, *column)] for column in PAIRS] for row in PAIRS]


@pytest.mark.parametrize("name", IN_THE_MANUAL)
@pytest.mark.parametrize(
    ("version", "convention", "is_inverse"),
    [("2.2", "", 0), ("2.2", ":passive", 0), ("2.2", ":active", 1), ("2.1", ":active", 0), ("2.1", ":passive", 1)],
)
def test_every_descriptor_of_neper(name, version, convention, is_inverse, tmp_path):
    rows = f"{words(descriptors(AXIS, ANGLE)[name])}\n{words(IN_THE_MANUAL[name])}"
    cells = f" **cell\n 2\n *ori\n {name}{convention}\n{rows}\n *crysym\n hexagonal\n"
    tesr_file(tmp_path / "a.tesr", CELL, SPACING, cells=cells, version=version)
    image = jh.io.read(tmp_path / "a.tesr")
    # In the manual's picture, the crystal's y axis leans from the sample's y towards its z.
    about_x = np.array([[1, 0, 0], [0, 3**0.5 / 2, -0.5], [0, 0.5, 3**0.5 / 2]])
    for label, rotation in (1, ROTATION), (2, about_x):
        np.testing.assert_allclose(image.orientations[label], rotation.T if is_inverse else rotation, atol=1e-8)


def test_identifiers_groups_voids_and_labels_that_are_white_space(tmp_path):
    cell = np.array([10, 32, 0, 13, 42, 9]).reshape(3, 2)
    rows = words([descriptors(AXIS, ANGLE * grain / 42)["rodrigues"] for grain in range(1, 43)])
    cells = (
        f"  *origin\n 1 2\n  *hasvoid 1\n **cell\n 42\n *id\n {words(range(101, 143))}\n *seed\n 1 0.1 0.2 0\n"
        f" *group\n {words([1, 2] * 21)}\n *ori\n rodrigues\n {rows}\n"
    )
    tesr_file(tmp_path / "a.tesr", cell, SPACING, cells=cells, encoding="binary8")
    image = jh.io.read(tmp_path / "a.tesr")
    np.testing.assert_array_equal(image.cell[..., 0], np.where(cell, cell + 100, 0))
    np.testing.assert_allclose(image.orientations[142], ROTATION, atol=1e-12)
    assert (image.phases[109], image.phases[110], image.spacing) == (1, 2, (0.5, 0.25, 0.5))


@pytest.mark.parametrize("encoding", ["ascii", "binary"])
def test_neper_with_an_orientation_for_each_voxel(encoding, tmp_path):
    rows = np.array([descriptors(*turn)["rodrigues"] for turn in ((AXIS, ANGLE), (AXIS[::-1], 2.0))])[
        CELL.ravel("F") - 1
    ]
    defined = np.arange(CELL.size) % 3 == 0
    rows[~defined] = 0
    data = words(rows).encode() if encoding == "ascii" else rows.tobytes()
    tail = b"**oridata\nrodrigues\n%s\n%s\n**oridef\nascii\n%s\n" % (
        encoding.encode(),
        data,
        words(1 * defined).encode(),
    )
    tesr_file(tmp_path / "a.tesr", CELL, SPACING, tail=tail)
    np.testing.assert_allclose(
        list(jh.io.read(tmp_path / "a.tesr").orientations.values()), [ROTATION, OTHER], atol=1e-12
    )


def dream3d_file(path, arrays, cell=CELL):
    with h5py.File(path, "w") as file:
        image = file.create_group("DataStructure/Image")
        image.attrs.update({"_SPACING": SPACING, "Units": [6]})
        image.update({"Cells/FeatureIds": cell.T[..., None], "Cells/Mask": np.ones_like(cell).T[..., None], **arrays})
    return jh.io.read(path)


EULER = np.float32([[0, 0, 0], bunge(ROTATION), bunge(OTHER)])
# The quaternion (x, y, z, w) that DREAM.3D stores beside Euler angles is that of g.
QUATS = np.float32([[0, 0, 0, 0], *([*-np.sin(a / 2) * n, np.cos(a / 2)] for n, a in ((AXIS, ANGLE), (AXIS[::-1], 2)))])
PHASES = np.array([[0], [2], [1]])


@pytest.mark.parametrize(
    "arrays",
    [
        {"Grain Data/EulerAngles": EULER, "Grain Data/Phases": PHASES},
        {"Features/AvgQuats": QUATS, "Cells/Phases": PHASES[CELL.T]},
        {"Cells/EulerAngles": EULER[CELL.T], "Cells/Phases": PHASES[CELL.T]},
        {"Cells/Quats": QUATS[CELL.T], "Cells/Phases": PHASES[CELL.T]},
    ],
)
def test_a_grain_of_dream3d_has_the_turned_stiffness(arrays, tmp_path):
    image = dream3d_file(tmp_path / "a.dream3d", arrays)
    np.testing.assert_array_equal(image.cell, CELL)
    assert (image.phases, image.spacing, image.unit) == ({1: 2, 2: 1}, SPACING, "um")
    for label, rotation in (1, ROTATION), (2, OTHER):
        np.testing.assert_allclose(image.materials(ZINC)[label].stiffness, turned_zinc(rotation), atol=1e-4)


def test_a_measured_grain_gets_the_mean_of_its_most_common_orientation(tmp_path):
    rng = np.random.default_rng(0)
    scattered = [ROTATION @ turn(np.eye(3)[axis], rng.normal(0, 0.03)) for axis in rng.integers(0, 3, 400)]
    # A quarter turn of a cubic crystal changes nothing, and indexing programs report either.
    angles = np.array([bunge(r @ turn(np.eye(3)[2], np.pi / 2 * (i % 3 == 0))) for i, r in enumerate(scattered)])
    angles[::7] = 4 * np.pi
    image = dream3d_file(
        tmp_path / "a.dream3d", {"Cells/EulerAngles": angles.reshape(1, 20, 20, 3)}, np.ones((20, 20, 1), int)
    )
    np.testing.assert_allclose(image.orientations[1], ROTATION, atol=4e-3)


def test_degrees_in_dream3d_are_refused(tmp_path):
    with pytest.raises(ValueError, match="cannot be radians"):
        dream3d_file(tmp_path / "a.dream3d", {"Grain Data/EulerAngles": np.degrees(EULER)})


GRAINS = jh.io.Image(
    np.array([[3, 4], [5, 6]]),
    orientations={3: ROTATION, 4: OTHER, 5: np.eye(3), 6: OTHER},
    phases={3: 1, 4: 1, 5: 2, 6: 2},
)


def test_materials_are_given_by_phase_or_by_grain():
    glass = jh.isotropic(E=70.0, nu=0.2)
    for crystals in {1: ZINC, 2: glass}, {3: ZINC, 4: ZINC, 5: glass, 6: glass}:
        materials = GRAINS.mirror().crop([(0, 3)] * 2 + [(0, 1)]).materials(crystals)
        np.testing.assert_allclose(
            [materials[3].stiffness, materials[4].stiffness], list(map(turned_zinc, (ROTATION, OTHER))), atol=1e-10
        )
        assert materials[5] is materials[6] is glass
    cell, rotations = GRAINS.grouped([1, 2])
    assert cell[..., 0].tolist() == [[1, 1], [2, 2]]
    np.testing.assert_array_equal(rotations[0, 1, 0], OTHER)


def test_a_gradient_reaches_the_crystal():
    def bulk(scale):
        return GRAINS.materials(scale * jax.numpy.asarray(ZINC))[4].stiffness[:3, :3].sum()

    assert jax.jit(jax.grad(bulk))(1.0) == pytest.approx(ZINC[:3, :3].sum(), rel=1e-5)


@pytest.mark.parametrize(
    ("labels", "message"), [([1], "phase 2 has no material"), ([1, 2, 3, 4, 5], "grain 6 has no material")]
)
def test_a_phase_or_a_grain_without_a_material_is_named(labels, message):
    with pytest.raises(ValueError, match=message):
        GRAINS.materials(dict.fromkeys(labels, ZINC))


def test_voxels_of_no_grain_are_not_filled_in():
    image = jh.io.Image(np.array([[0, 1]]), orientations={1: ROTATION})
    with pytest.raises(ValueError, match="label 0, which belong to no grain"):
        image.materials(ZINC)
    assert image.materials({0: jh.isotropic(E=0.0), 1: ZINC})[0].E == 0


def test_stiffnesses_that_are_turned_already_are_not_turned_again():
    turned = {label: np.array(turned_zinc(turn(AXIS, label))) for label in (3, 4, 5, 6)}
    with pytest.warns(UserWarning, match="turned already"):
        assert GRAINS.materials(turned)[3] is turned[3]
