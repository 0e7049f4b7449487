"""One number from the stiffness of a small cell, by the solver and by assembled finite elements."""

import numpy as np
from oracles import finite_elements, hooke

import jaxhom as jh

CELL = np.random.default_rng(0).integers(0, 2, (1, 6, 7))
STIFF = jh.isotropic(E=70.0, nu=0.2)
WEIGHTS = np.random.default_rng(1).normal(size=(6, 6))


def ours(x, cell=CELL, second=STIFF, **options):
    C = jh.homogenize(cell, [jh.isotropic(E=x[0], nu=x[1]), second], **options).stiffness
    return (WEIGHTS.astype(C.dtype) * C).sum()


def theirs(x, cell=CELL, second=(70, 0.2), scheme="rotated"):
    return (WEIGHTS * finite_elements(np.array([hooke(*x), hooke(*second)])[cell], scheme)[0]).sum()


def differences(function, x, step=1e-4):
    return np.array([function(x * (1 + h)) - function(x * (1 - h)) for h in step * np.eye(len(x))]).T / (2 * step * x)


X = np.array([3.0, 0.35])
