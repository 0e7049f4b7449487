"""Solves one case with its cell in slabs, and checks it against assembled finite elements. Run as a script."""

import sys

import jax
import numpy as np
from oracles import finite_elements, hooke, tensor_error
from weighted_stiffness import WEIGHTS, X, differences, ours

import jaxhom as jh
from jaxhom.solver.equilibrium import stepwise

jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)
MESH = jax.make_mesh((4,), ("slabs",))
RNG = np.random.default_rng(0)
PHASES = [jh.isotropic(E=X[0], nu=X[1]), jh.isotropic(E=70.0, nu=0.2)]
TENSORS = np.array([hooke(*X), hooke(70, 0.2)])


def expected(tensors, cell, scheme, boundary):
    whole = np.pad(cell, [(0, n * (n > 1)) for n in cell.shape], "symmetric") if boundary == "mirror" else cell
    return finite_elements(tensors[whole], scheme, affine=boundary == "affine")


class OnDisk:
    """Stands for an HDF5 dataset, and notes the size of what is read."""

    def __init__(self, cell):
        self.cell, self.shape, self.ndim, self.size, self.dtype, self.reads = (
            cell,
            cell.shape,
            3,
            cell.size,
            cell.dtype,
            [],
        )

    def __getitem__(self, window):
        self.reads.append(self.cell[window].size)
        return self.cell[window]


def slabs_from_a_file():
    # Five planes on four devices: two, two, one and none.
    stepwise._LEAST_VOXELS, cell = 0, OnDisk(RNG.integers(0, 2, (5, 3, 4)))
    found = jh.homogenize(cell, [PHASES[0], jh.isotropic(E=0.0)], mesh=MESH, tol=1e-10).stiffness
    assert tensor_error(found, expected(TENSORS * [[[1]], [[0]]], cell.cell, "stabilized", "periodic")[0]) < 1e-8
    assert max(cell.reads) == 2 * 3 * 4


def gradient_of_a_mirrored_cell():
    cell = RNG.integers(0, 2, (1, 5, 6))

    def theirs(x):
        return (WEIGHTS * expected(np.array([hooke(*x), TENSORS[1]]), cell, "rotated", "mirror")[0]).sum()

    value, slope = jax.jit(jax.value_and_grad(lambda x: ours(x, cell, mesh=MESH, boundary="mirror", tol=1e-13)))(X)
    np.testing.assert_allclose([value, *slope], [theirs(X), *differences(theirs, X)], rtol=1e-5)


def fields_with_held_faces():
    cell, load = RNG.integers(0, 2, (4, 7, 3)), np.arange(1.0, 7)
    C, localization = expected(TENSORS, cell, "hex8", "affine")
    options = dict(stress=C @ load, scheme="hex8", boundary="affine", tol=1e-8)
    fields, strain = jh.solve(cell, PHASES, mesh=MESH, **options), localization @ load
    np.testing.assert_allclose(fields.strain, strain, atol=1e-6)
    np.testing.assert_allclose(fields.phase_strain, [strain[cell == r].mean(0) for r in (0, 1)], atol=1e-6)
    np.testing.assert_allclose(fields.displacement[0, :, 0, 1], 2 * np.arange(7), atol=1e-6)


def derivatives_in_a_cell_of_fractions():
    """Against one device, with a contrast at which the scheme and the mixing both depend on the skeleton."""
    cell = np.asarray(jh.geometry.fiber((1, 12, 12), 0.4, smooth=True), float)[:, 1:, 2:]
    for boundary in "periodic", "mirror":

        def energy(k, cell, mesh, boundary=boundary):
            return jh.conductivity(cell, [1.0, k], mesh=mesh, boundary=boundary, tol=1e-13).conductivity[1, 1]

        derivatives = jax.value_and_grad(energy, (0, 1))
        whole, shared = (jax.jit(derivatives, static_argnums=2)(1e-4, cell, mesh) for mesh in (None, MESH))
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-4, atol=1e-7), whole, shared)


def workspace():
    def bytes_on_a_device(mesh):
        solve = jax.jit(lambda cell: jh.homogenize(cell, PHASES, mesh=mesh).stiffness)
        return solve.lower(jax.ShapeDtypeStruct((96, 96, 96), "int8")).compile().memory_analysis().temp_size_in_bytes

    share = bytes_on_a_device(MESH) / bytes_on_a_device(None)
    print(share)
    assert share < 0.4


if __name__ == "__main__":
    globals()[sys.argv[1]]()
