"""Time and peak memory of the 6x6 to 1e-4, by jaxhom and by muGrid (`pip install '.[bench]'`).

    python benchmarks/against_mugrid.py [--sizes 32 64]

muGrid's wheel is serial. It uses fully integrated Q1 elements, which are jaxhom's "hex8". It is given the same
reference medium, the stiffness from the energy, and the loosest of a few tolerances that reaches 1e-4 at 32^3.
"""

import argparse
import json
from collections.abc import Callable
from typing import Any

import numpy as np
from harness import centered_sphere, in_fresh_process, lame_fields, machine, peak_gigabytes, phases, seconds
from harness import tensor_error as error_of

PAIRS = (0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)
TOLERANCES = 3e-2, 2e-2, 1e-2, 7e-3, 5e-3, 3e-3, 2e-3, 1e-3, 3e-4


def mugrid_solver(cell: np.ndarray, dtype: Any, rtol: float) -> Callable[[], np.ndarray]:
    import muGrid
    from muGrid.Preconditioners import make_reference_stiffness_preconditioner
    from muGrid.Solvers import conjugate_gradients

    element, spacing = muGrid.FEMElement.q1, [1.0] * 3
    operator = muGrid.IsotropicStiffnessOperator(3, spacing, element)
    engine = muGrid.FFTEngine(cell.shape, ghosts=1)
    lam, mu = (engine.real_space_field(name, dtype=dtype) for name in ("lam", "mu"))
    u, b, unbalanced = (engine.real_space_field(name, components=(3,), dtype=dtype) for name in ("u", "b", "r"))
    for field, values in zip((lam, mu), lame_fields(cell, dtype), strict=True):
        field.p[...] = values
        engine.communicate_ghosts(field)
    matrix = dict(lambda_ref=float(lam.p.flat[0]), mu_ref=float(mu.p.flat[0]))
    green = make_reference_stiffness_preconditioner(
        engine, dtype=dtype, element=element, grid_spacing=spacing, **matrix
    )

    def apply(displacement: Any, force: Any) -> None:
        engine.communicate_ghosts(displacement)
        operator.apply(displacement, lam, mu, force)

    def load_case(i: int, j: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        strain = np.zeros((3, 3))
        strain[i, j] = strain[j, i] = 1 if i == j else 0.5
        operator.apply_macro_rhs(lam._cpp, mu._cpp, strain.ravel(), b._cpp)
        b.p[...] *= -1
        u.p[...] = 0
        fields = engine.real_space_collection
        conjugate_gradients(muGrid.Communicator(), fields, b, u, apply, green, rtol=rtol, residual=unbalanced)
        engine.communicate_ghosts(u)
        stress = np.reshape(operator.average_stress(u._cpp, lam._cpp, mu._cpp, strain.ravel()), (3, 3))
        return stress[*np.transpose(PAIRS)], u.p.flatten(), unbalanced.p.flatten()

    def stiffness() -> np.ndarray:
        stresses, us, residuals = zip(*(load_case(*pair) for pair in PAIRS), strict=True)
        return (np.array(stresses) - [[r @ u for u in us] for r in residuals]) / cell.size

    return stiffness


def jaxhom_solver(cell: np.ndarray, dtype: str, scheme: str, tol: float = 1e-4) -> Callable[[], Any]:
    import jax

    import jaxhom as jh

    def stiffness() -> Any:
        with jax.enable_x64(dtype == "float64"):
            return jh.homogenize(cell, phases(), scheme=scheme, tol=tol).stiffness

    return stiffness


def measure(solver: str, n: str, dtype: str, rtol: str) -> None:
    cell = centered_sphere(int(n))
    run = mugrid_solver(cell, dtype, float(rtol)) if solver == "muGrid" else jaxhom_solver(cell, dtype, solver)
    if solver != "muGrid":
        run()
    times, results = zip(*(seconds(run) for _ in range(3 if cell.size < 10**5 else 1)), strict=True)
    print(json.dumps({"seconds": np.median(times), "peak": peak_gigabytes(), "C": np.asarray(results[0]).tolist()}))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--sizes", type=int, nargs="+", default=[32, 64])
    parser.add_argument("--measure", nargs=4, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        return measure(*arguments.measure)

    def converged(n: int, scheme: str) -> np.ndarray:
        return np.asarray(jaxhom_solver(centered_sphere(n), "float32", scheme, tol=2e-6)(), float)

    exact = converged(32, "hex8")
    rtol = next(t for t in TOLERANCES if error_of(mugrid_solver(centered_sphere(32), "float64", t)(), exact) <= 1e-4)
    print(machine("mugrid"), f"muGrid's rtol: {rtol}")
    for n in arguments.sizes:
        exact = {scheme: converged(n, scheme) for scheme in ("hex8", "rotated")}
        for dtype in "float32", "float64":
            runs = {name: in_fresh_process(__file__, name, n, dtype, rtol) for name in ("muGrid", "hex8", "rotated")}
            for name, run in runs.items():
                if "failed" in run:
                    raise SystemExit(f"{name} failed: {run['failed']}")
                error, speed = (
                    error_of(run["C"], exact.get(name, exact["hex8"])),
                    runs["muGrid"]["seconds"] / run["seconds"],
                )
                print(
                    f"{n:4}^3 {dtype} {name:8} {run['seconds']:7.3f} s  {speed:4.1f} times muGrid's speed  "
                    f"{run['peak']:.2f} GB  error {error:.0e}"
                )


if __name__ == "__main__":
    main()
