"""The path that large cells take outside `jit`, tried on small ones."""

import _thread
import signal
import threading

import jax
import numpy as np
import pytest
from oracles import finite_elements, hooke
from weighted_stiffness import CELL, STIFF, X, differences, ours, theirs

import jaxhom as jh
from jaxhom.solver.equilibrium import stepwise

PHASES = [jh.isotropic(E=X[0], nu=X[1]), STIFF]


@pytest.fixture(autouse=True)
def reports(monkeypatch):
    seen = []
    monkeypatch.setattr(stepwise, "_LEAST_VOXELS", 0)
    # One step a call.
    monkeypatch.setattr(stepwise, "_SECONDS_PER_CALL", 1e-6)
    with stepwise.observed(seen.append):
        yield seen


def finished(reports):
    return sorted(report.load for report in reports if report.done)


def test_stiffness_and_gradient_in_the_callers_precision(x64, reports):
    found = jh.homogenize(CELL, PHASES, tol=1e-13)
    expected = finite_elements(np.array([hooke(*X), hooke(70, 0.2)])[CELL], "rotated")[0]
    np.testing.assert_allclose(found.stiffness, expected, atol=1e-10)
    assert finished(reports) == list(range(6))
    assert max(report.steps for report in reports) == found.iterations
    assert all(report.error <= report.aim for report in reports if report.done)
    np.testing.assert_allclose(jax.grad(ours)(X, tol=1e-13), differences(theirs, X), rtol=1e-5)
    assert len(finished(reports)) == 12


def test_a_loose_float64_solve_is_within_its_error_and_summed_in_float64(x64):
    found = jh.homogenize(CELL, PHASES, tol=1e-4)
    excess = np.asarray(found.stiffness) - finite_elements(np.array([hooke(*X), hooke(70, 0.2)])[CELL], "rotated")[0]
    assert found.stiffness.dtype == np.float64
    assert (excess.diagonal() <= found.error * found.stiffness.diagonal()).all()
    # The energy of any field is an upper bound, which a sum in float32 would miss by 1e-7.
    assert np.linalg.eigvalsh(excess).min() > -1e-10


def test_an_interrupt_stops_the_solve(x64, reports, request):
    # A shell starts background jobs with SIGINT ignored.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, handler))
    asked = threading.Event()

    def impatient(report):
        reports.append(report)
        if not asked.is_set():
            asked.set()
            _thread.interrupt_main()

    threads = threading.active_count()
    with stepwise.observed(impatient), pytest.raises(KeyboardInterrupt):
        jh.homogenize(CELL, PHASES, tol=1e-13)
    assert len(finished(reports)) < 6
    assert threading.active_count() == threads


@pytest.mark.slow
def test_fields_and_reduced_bases(x64, reports):
    C = finite_elements(np.array([hooke(*X), hooke(70, 0.2)])[CELL], "rotated")[0]
    stress = np.arange(6.0)
    np.testing.assert_allclose(C @ jh.solve(CELL, PHASES, stress=stress, tol=1e-8).mean_strain, stress, atol=1e-7)
    assert len(finished(reports)) == 7
    np.testing.assert_allclose(jh.reduced_basis(CELL, PHASES, tol=1e-8)(PHASES), C, atol=1e-6)
    assert len(finished(reports)) > 7


@pytest.mark.slow
def test_second_derivatives(x64, reports):
    expected = differences(lambda x: differences(theirs, x, 1e-3), X, 1e-3)
    np.testing.assert_allclose(jax.hessian(ours)(X, tol=1e-13), expected, rtol=2e-4)
    assert reports


def test_a_failure_is_raised(x64, reports):
    with pytest.raises(jh.ConvergenceError, match="max_iter=2"):
        jh.homogenize(CELL, PHASES, max_iter=2)
    assert reports


def test_nothing_is_solved_while_tracing(reports):
    jax.make_jaxpr(lambda: ours(X))()
    assert not reports


@pytest.mark.slow
def test_a_batch_stays_in_one_program(x64, reports):
    np.testing.assert_allclose(jax.vmap(lambda x: ours(x, tol=1e-13))(X[None]), [theirs(X)])
    assert not reports


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["rotated", "fourier", "hex8"])
def test_other_physics_on_a_laminate(scheme, reports):
    cell = np.array([0, 1, 1, 1]).reshape(4, 1, 1)
    found = jh.conductivity(cell, [1.0, 3.0], scheme=scheme).conductivity
    np.testing.assert_allclose(found, np.diag([2, 2.5, 2.5]), atol=1e-3)
    phases = [jh.isotropic(E=1.0, nu=0.0), jh.isotropic(E=3.0, nu=0.0)]
    expansion = jh.thermal_expansion(cell, phases, [2.0, 1.0], scheme=scheme).expansion
    np.testing.assert_allclose(expansion, [1.25, 1.1, 1.1, 0, 0, 0], atol=1e-3)
    assert len(finished(reports)) == 3 + 7


def test_one_thread_where_memory_is_short(monkeypatch, x64):
    monkeypatch.setattr("jaxhom.solver.devices.capacity.available_bytes", lambda: 1.5 * jh.memory_needed(CELL.shape))
    threads = set()
    with stepwise.observed(lambda _: threads.add(threading.get_ident())):
        jh.homogenize(CELL, PHASES)
    assert len(threads) == 1
