"""The layers, and what importing the package does."""

import ast
import itertools
import math
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np

import jaxhom as jh
from jaxhom.solver.schemes import SCHEMES
from jaxhom.solver.schemes.physics import ELASTICITY

MAY_IMPORT = {
    "_base": set(),
    "materials": set(),
    "geometry": set(),
    "uq": set(),
    "laws": {"materials"},
    "solver": {"materials", "laws"},
    "surrogate": {"solver", "geometry", "materials"},
    "io": {"materials", "laws"},
    "study": {"materials", "laws", "geometry", "uq", "solver", "surrogate", "io"},
    "cli": {"study", "io", "surrogate", "solver", "materials"},
}


def imported_modules(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_follow_the_layers():
    root = Path(jh.__file__).parent
    assert {folder.parent.name for folder in root.glob("*/__init__.py")} == set(MAY_IMPORT)
    wrong = [
        f"{path.relative_to(root)}: {module}"
        for layer, below in MAY_IMPORT.items()
        for path in (root / layer).rglob("*.py")
        for module in imported_modules(path)
        if module.startswith("jax._src")
        or (module.startswith("jaxhom.") and module.split(".")[1] not in {layer, "_base", *below})
        or (module == "jaxhom" and layer not in ("study", "cli"))
    ]
    assert not wrong


def test_importing_sets_no_flag_and_loads_nothing_heavy():
    script = """
import sys, jax
before = dict(jax.config.values)
import jaxhom
assert {name: jax.config.values[name] for name in before} == before
heavy = {"flax", "chaospy", "matplotlib", "vtk", "vtkmodules", "h5py", "dask", "optax", "orbax"}
print(*sorted(heavy & set(sys.modules)))
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout == "\n"


def test_no_two_pytree_classes_have_equal_structures():
    """Where they do, a jitted function may run one's program on the other."""
    root = Path(jh.__file__).parent
    sources = {path: path.read_text(encoding="utf-8") for path in root.rglob("*.py")}
    assert [path.name for path, text in sources.items() if "@jax.tree_util.register_dataclass" in text] == []
    structures = [jax.tree.structure(scheme(np.ones(3), (4, 4, 4), ELASTICITY)) for scheme in set(SCHEMES.values())]
    assert [a == b for a, b in itertools.combinations(structures, 2)] == [False] * math.comb(len(structures), 2)
