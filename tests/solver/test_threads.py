"""The path that large cells take outside `jit`, tried on small ones."""

import jax
import numpy as np
import pytest
from oracles import finite_elements, hooke
from weighted_stiffness import CELL, STIFF, X, differences, ours, theirs

import jaxhom as jh
from jaxhom.solver import effective
from jaxhom.solver.equilibrium import stepwise as threads


@pytest.fixture(autouse=True)
def threaded_solves(monkeypatch):
    solves = []

    def recorded(medium, goal, count):
        solves.append(count)
        return threads.solve_unit_loads(medium, goal, 2)

    monkeypatch.setattr(threads, "_LEAST_VOXELS", 0)
    monkeypatch.setattr(effective, "solve_unit_loads", recorded)
    return solves


def test_stiffness_and_gradient_in_the_callers_precision(x64, threaded_solves):
    found = jh.homogenize(CELL, [jh.isotropic(E=X[0], nu=X[1]), STIFF], tol=1e-13)
    expected = finite_elements(np.array([hooke(*X), hooke(70, 0.2)])[CELL], "rotated")[0]
    np.testing.assert_allclose(found.stiffness, expected, atol=1e-10)
    np.testing.assert_allclose(jax.grad(ours)(X, tol=1e-13), differences(theirs, X), rtol=1e-5)
    assert len(threaded_solves) == 2


@pytest.mark.slow
def test_second_derivatives(x64, threaded_solves):
    expected = differences(lambda x: differences(theirs, x, 1e-3), X, 1e-3)
    np.testing.assert_allclose(jax.hessian(ours)(X, tol=1e-13), expected, rtol=2e-4)
    assert threaded_solves


def test_a_failure_is_raised(x64, threaded_solves):
    with pytest.raises(jh.ConvergenceError, match="max_iter=2"):
        ours(X, max_iter=2)
    assert threaded_solves


def test_nothing_is_solved_while_tracing(threaded_solves):
    jax.make_jaxpr(lambda: ours(X))()
    assert not threaded_solves


@pytest.mark.slow
def test_a_batch_stays_in_one_program(x64, threaded_solves):
    np.testing.assert_allclose(jax.vmap(lambda x: ours(x, tol=1e-13))(X[None]), [theirs(X)])
    assert not threaded_solves


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["rotated", "fourier", "hex8"])
def test_other_physics_on_a_laminate(scheme, threaded_solves):
    cell = np.array([0, 1, 1, 1]).reshape(4, 1, 1)
    found = jh.conductivity(cell, [1.0, 3.0], scheme=scheme).conductivity
    np.testing.assert_allclose(found, np.diag([2, 2.5, 2.5]), atol=1e-3)
    phases = [jh.isotropic(E=1.0, nu=0.0), jh.isotropic(E=3.0, nu=0.0)]
    expansion = jh.thermal_expansion(cell, phases, [2.0, 1.0], scheme=scheme).expansion
    np.testing.assert_allclose(expansion, [1.25, 1.1, 1.1, 0, 0, 0], atol=1e-3)
    assert len(threaded_solves) == 2


def test_one_thread_where_memory_is_short(monkeypatch, x64, threaded_solves):
    monkeypatch.setattr("jaxhom.solver.devices.memory._available", lambda: 1.5 * jh.memory_needed(CELL.shape))
    ours(X)
    assert threaded_solves == [1]
