"""grad, jvp, hessian, vmap and jit, against finite differences of assembled finite elements."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import radius
from weighted_stiffness import CELL, STIFF, X, differences, ours, theirs

import jaxhom as jh


@pytest.mark.parametrize(
    "second_derivative",
    [
        lambda f, xs: jax.vmap(jax.hessian(f))(xs),
        lambda f, xs: jnp.einsum("aiaj->aij", jax.jacrev(jax.grad(lambda xs: jax.vmap(f)(xs).sum()))(xs)),
        pytest.param(lambda f, xs: jax.vmap(jax.jacfwd(jax.jacfwd(f)))(xs), marks=pytest.mark.slow),
        pytest.param(
            lambda f, xs: jnp.einsum("aiaj->aij", jax.hessian(lambda xs: jax.lax.map(f, xs).sum())(xs)),
            marks=pytest.mark.slow,
        ),
    ],
    ids=["vmap of hessian", "reverse twice over vmap", "forward twice", "hessian of a loop"],
)
def test_second_derivatives(x64, second_derivative):
    xs = np.array([X, [9.0, 0.1]])
    found = jax.jit(lambda xs: second_derivative(lambda x: ours(x, tol=1e-13), xs))(xs)
    expected = [differences(lambda x: differences(theirs, x, 1e-3), x, 1e-3) for x in xs]
    np.testing.assert_allclose(found, expected, rtol=2e-4)


@pytest.mark.slow
def test_a_loop_keeps_the_rule_of_a_solve_that_only_the_outer_derivative_reaches(x64):
    def slope(x):
        return jax.grad(lambda w: jax.lax.map(lambda case: case[0] * ours(case[1], tol=1e-13), (w, x[None])).sum())

    found = jax.jit(jax.grad(lambda x: slope(x)(jnp.ones(1))[0]))(X)
    np.testing.assert_allclose(found, differences(theirs, X), rtol=1e-5)


def test_float32_gradients_scale_with_units_and_cotangents():
    @jax.jit
    def slope(unit, cotangent):
        return jax.grad(lambda x: cotangent * ours(x, second=jh.isotropic(E=70 * unit, nu=0.2), tol=1e-6))(
            jnp.array([3 * unit, 0.35])
        )

    expected = differences(theirs, X)
    for unit, cotangent in (1.0, 1.0), (1e9, 1.0), (1.0, 1e-13), (1e9, 1e-13):
        np.testing.assert_allclose(slope(unit, cotangent), cotangent * expected * [1, unit], rtol=3e-3)
    np.testing.assert_array_equal(slope(1.0, 0.0), 0)


def test_derivatives_with_an_island_floating_in_void(x64):
    cell = ((radius(9) > 0.15) & (radius(9) < 0.42)).astype(int)

    def expected(x):
        return differences(lambda x: theirs(x, cell, (0, 0), "stabilized"), x, 1e-3)

    slope = jax.grad(lambda x: ours(x, cell, jh.isotropic(E=0.0), tol=1e-10))
    gradient, curvature = jax.jit(lambda x: (slope(x), jax.jacfwd(slope)(x)))(X)
    np.testing.assert_allclose(gradient, expected(X), rtol=1e-4)
    np.testing.assert_allclose(curvature, differences(expected, X, 1e-3), rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize(("mixing", "scheme"), [("laminate", "rotated"), ("density", "fourier")])
def test_gradient_in_a_field_of_fractions(x64, mixing, scheme):
    rng = np.random.default_rng(2)
    cell, direction = rng.uniform(0.1, 0.9, CELL.shape), rng.normal(size=CELL.shape)
    evaluate = jax.jit(jax.value_and_grad(lambda cell: ours(X, cell, mixing=mixing, scheme=scheme, tol=1e-13)))
    change = (evaluate(cell + 1e-6 * direction)[0] - evaluate(cell - 1e-6 * direction)[0]) / 2e-6
    assert (evaluate(cell)[1] * direction).sum() == pytest.approx(float(change), rel=1e-5)
    assert np.isfinite(evaluate(CELL.astype(float))[1]).all()
    assert np.isnan(evaluate(cell + 1)[1]).all()


def test_memory_does_not_grow_with_the_iteration_limit():
    def program(max_iter):
        return str(jax.make_jaxpr(jax.grad(lambda x: ours(x, max_iter=max_iter)))(X.astype("float32")))

    assert program(77_777).replace("77777", "11111") == program(11_111)


def test_new_values_do_not_compile_again(caplog):
    jh.homogenize(CELL, [jh.isotropic(E=1.0, nu=0.3), STIFF])
    with jax.log_compiles():
        jh.homogenize(1 - CELL, [jh.isotropic(K=4.0, G=1.0), STIFF], spacing=(1, 2, 3), tol=1e-3, max_iter=500)
    assert not caplog.records


@pytest.mark.parametrize("scheme", ["rotated", "fourier", "hex8"])
def test_lowers_for_cuda(monkeypatch, scheme):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")

    def entry(x, cell):
        return ours(x, cell, scheme=scheme)

    # A shape of its own, so that no trace made for the CPU is reused.
    x, cell = jax.ShapeDtypeStruct((2,), jnp.float32), jax.ShapeDtypeStruct((4, 5, 11), jnp.float32)
    batch = [jax.ShapeDtypeStruct((3, *a.shape), a.dtype) for a in (x, cell)]
    for function, arguments in (entry, (x, cell)), (jax.grad(entry, (0, 1)), (x, cell)), (jax.vmap(entry), batch):
        text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
        assert "stablehlo.fft" in text
        assert "callback" not in text
        assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)


@pytest.mark.parametrize("boundary", ["mirror", pytest.param("periodic", marks=pytest.mark.slow)])
def test_strict_promotion_rules_are_no_obstacle(boundary):
    def results(E, cell):
        phases, options = [jh.isotropic(E=E, nu=0.3), STIFF], dict(boundary=boundary)
        fields = jh.solve(cell, phases, stress=[1.0, 0, 0, 0, 0, 0], **options)
        heated = jh.thermal_expansion(cell, phases, [1.0, E], **options)
        return fields.von_mises.max() + heated.expansion[0] + jh.conductivity(cell, [E, 2.0], **options)[0][0, 0]

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        slopes = jax.eval_shape(jax.grad(results, (0, 1)), 3.0, CELL.astype("float32"))
    assert [slope.shape for slope in slopes] == [(), CELL.shape]
