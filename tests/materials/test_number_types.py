"""Integers give what floats give, and JAX's strict modes change nothing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhom as jh
from jaxhom.materials.plane import plane_strain, plane_stress

GIGA = 10**9
QUARTER_TURN = [[0, -1, 0], [1, 0, 0], [0, 0, 1]]
COPPER = np.diag([47, 47, 47, 75, 75, 75]) + 121 * np.outer(*[[1, 1, 1, 0, 0, 0]] * 2)


@pytest.mark.parametrize(
    "compute",
    [
        lambda n: jh.isotropic(K=n(37 * GIGA), G=n(44 * GIGA)).stiffness,
        lambda n: jh.isotropic(lam=[n(GIGA), n(10**20)], G=np.array([n(44 * GIGA)] * 2)).stiffness,
        lambda n: jh.isotropic(K=np.array([n(2 * GIGA)], np.int32 if n is int else float), G=n(GIGA)).E,
        lambda n: jh.cubic(C11=n(168 * GIGA), C12=n(121 * GIGA), C44=n(75 * GIGA)).stiffness,
        lambda n: jh.transversely_isotropic(E1=n(230 * GIGA), E2=n(GIGA), G12=n(GIGA), nu12=0, nu23=0).stiffness,
        lambda n: jh.rotate(COPPER * n(GIGA), QUARTER_TURN).stiffness,
        lambda n: jh.engineering_constants(COPPER * n(GIGA)),
        lambda n: jh.isotropic_constants((COPPER * n(GIGA)).tolist()),
        lambda n: jh.voigt_bound([(COPPER * n(GIGA)).tolist(), COPPER * n(3 * GIGA)], [0, 1]),
        lambda n: jh.voigt_bound(np.stack([COPPER * n(GIGA)] * 2), [0.5, 0.5]),
    ],
)
def test_integers_in_pascal(compute):
    np.testing.assert_allclose(compute(int), compute(float), rtol=1e-6)


def everything(E, turns):
    stack = jh.isotropic(E=E * jnp.array([1.0, 2.0]), nu=0.3)
    fiber = jh.transversely_isotropic(E1=9 * E, E2=E, G12=E, nu12=0.2, nu23=0.4)
    crystals = jh.rotate(jh.cubic(C11=jnp.array([168, 170]), C12=E, C44=75), QUARTER_TURN)
    turned, mixture = jh.rotate(fiber, turns), ([jh.isotropic(K=E, G=2), fiber], jnp.array([0.4, 0.6]))
    return [
        *(stack.stiffness, stack.nu, jh.isotropic(lam=stack.K, G=1).stiffness, jh.isotropic_constants(crystals)),
        *(jh.engineering_constants(turned), plane_stress(turned), plane_strain(crystals)),
        *(jh.voigt_bound(*mixture), jh.reuss_bound(*mixture), jh.mori_tanaka(*mixture, inclusion="fiber")),
        *(jh.reuss_bound(stack, [0, 1]), jh.hashin_shtrikman_bounds(stack, [0.5, 0.5])),
    ]


@pytest.mark.parametrize("x64", [False, True])
def test_strict_promotion(x64):
    turns = np.array([QUARTER_TURN, np.eye(3)], np.int32)
    with jax.enable_x64(x64):
        usual = jax.eval_shape(everything, 3.0, turns)
        with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
            assert jax.eval_shape(everything, 3.0, turns) == usual
            assert jax.eval_shape(lambda: everything(3, turns)) == usual
            jax.eval_shape(jax.grad(lambda E: sum(x.sum() for x in jax.tree.leaves(everything(E, turns)))), 3.0)
