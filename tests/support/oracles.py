"""Answers that owe nothing to the solver: assembled finite elements, and closed forms."""

import itertools

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

CORNERS = np.array(list(itertools.product((0, 1), repeat=3)))
VOIGT = ((0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1))
GAUSS = {"rotated": [0.5], "stabilized": [0.5], "hex8": [0.5 - 12**-0.5, 0.5 + 12**-0.5]}


def hooke(E, nu):
    lam, G = E * nu / (1 + nu) / (1 - 2 * nu), E / 2 / (1 + nu)
    C = np.diag([2 * G] * 3 + [G] * 3)
    C[:3, :3] += lam
    return C


def benchmark_cell(n):
    x = (np.arange(n) + 0.5) / n - 0.5
    return (x[:, None, None] ** 2 + x[:, None] ** 2 + x**2 < (0.6 / 4 / np.pi) ** (2 / 3)).astype(np.uint8)


def radius(n):
    x = (np.arange(n) + 0.5) / n - 0.5
    return np.sqrt(x[:, None, None] ** 2 + x[:, None] ** 2 + x**2)


def _strain_matrix(point, spacing, size):
    hats = np.where(CORNERS, point, 1 - np.array(point))
    slopes = np.stack([(2 * CORNERS[:, a] - 1) / spacing[a] * np.delete(hats, a, 1).prod(1) for a in range(3)])
    if size == 3:
        return slopes
    B = np.zeros((6, 8, 3))
    for row, (i, j) in enumerate(VOIGT):
        B[row, :, i], B[row, :, j] = slopes[j], slopes[i]
    return B.reshape(6, 24)


def _springs(C, spacing):
    """0.08 of the shear modulus, or 0.03 of the conductivity, times the variance of the gradient in the voxel."""
    slopes = np.array([_strain_matrix(point, spacing, 3) for point in itertools.product(GAUSS["hex8"], repeat=3)])
    variance = sum(b.T @ b for b in slopes - slopes.mean(0)) / 8
    if C.shape[-1] == 3:
        return 0.03 * np.trace(C, axis1=1, axis2=2)[:, None, None] / 3 * variance
    normal, shear = np.trace(C[:, :3, :3], axis1=1, axis2=2), np.trace(C[:, 3:, 3:], axis1=1, axis2=2)
    G = (normal - (C[:, 0, 1] + C[:, 0, 2] + C[:, 1, 2]) + 3 * shear) / 15
    return 0.08 * G[:, None, None] * np.kron(variance, np.eye(3))


def finite_elements(tensors, scheme, spacing=(1, 1, 1), affine=False):
    """The effective tensor of per-voxel 6x6 or 3x3 tensors, and each voxel's strain under the unit loads."""
    shape, size = tensors.shape[:3], tensors.shape[-1]
    C, per_node = tensors.reshape(-1, size, size), 3 if size == 6 else 1
    B = np.array([_strain_matrix(point, spacing, size) for point in itertools.product(GAUSS[scheme], repeat=3)])
    nodes = np.ravel_multi_index((np.indices(shape).reshape(3, -1, 1) + CORNERS.T[:, None]), shape, mode="wrap")
    dofs = (per_node * nodes[..., None] + np.arange(per_node)).reshape(len(C), -1)
    elements = sum(b.T @ C @ b for b in B) / len(B)
    springs = _springs(C, spacing) if scheme == "stabilized" else 0 * elements
    elements += springs
    rows, columns = np.broadcast_arrays(dofs[:, :, None], dofs[:, None])
    K = scipy.sparse.csc_matrix((elements.ravel(), (rows.ravel(), columns.ravel())))
    forces = np.zeros((K.shape[0], size))
    np.add.at(forces, dofs, -B.mean(0).T @ C)
    # Very weak springs hold what is free to float.
    K += 1e-13 * K.max() * scipy.sparse.identity(K.shape[0])
    if affine:
        # The periodic grid's first planes of nodes are all six faces.
        inside = np.repeat((np.indices(shape) > 0)[np.array(shape) > 1].all(0), per_node)
        kept = scipy.sparse.diags(1.0 * inside)
        K, forces = (kept @ K @ kept + scipy.sparse.diags(1.0 * ~inside)).tocsc(), kept @ forces
    u = scipy.sparse.linalg.splu(K, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).solve(forces)
    strain = np.eye(size) + B[:, None] @ u[dofs]
    tensor = (strain.mT @ C @ strain).mean((0, 1)) + (u[dofs].mT @ springs @ u[dofs]).mean(0)
    return tensor, strain.mean(0).reshape(*shape, size, size)


def layered(tensors, fractions, axis):
    """The stiffness of layers normal to `axis`, by averaging the tensor partly inverted on their tractions."""
    normal = [row for row, pair in enumerate(VOIGT) if axis in pair]
    plane = [row for row in range(6) if row not in normal]

    def swap(C, sign):
        out, inverse = np.empty((6, 6)), np.linalg.inv(C[np.ix_(normal, normal)])
        coupling = inverse @ C[np.ix_(normal, plane)]
        out[np.ix_(normal, normal)] = inverse
        out[np.ix_(normal, plane)], out[np.ix_(plane, normal)] = coupling, coupling.T
        out[np.ix_(plane, plane)] = C[np.ix_(plane, plane)] + sign * C[np.ix_(plane, normal)] @ coupling
        return out

    return swap(sum(f * swap(np.asarray(C, float), -1) for C, f in zip(tensors, fractions, strict=True)), 1)


def tensor_error(found, expected):
    """The measure that `tol` bounds: |difference_ij| / sqrt(C_ii C_jj)."""
    root = np.sqrt(np.maximum(np.diag(expected), 1e-9 * np.abs(expected).max()))
    return (np.abs(np.asarray(found, float) - expected) / root / root[:, None]).max()
