import tomllib

import numpy as np
import pytest

TEXT = """
[cell]
kind = "fibers"
shape = [1, 12, 12]
radius = 0.2
fraction = { mean = 0.3, std = 0.02 }
packings = 2

[phase.0]
E = { mean = 5000, std = 500 }
nu = { dist = "uniform", lower = 0.25, upper = 0.35 }

[phase.1]
E = 72000
nu = 0.2

[uq]
order = 3

[limits]
E2 = 8000
"""


@pytest.fixture(scope="session")
def study_text():
    """A small study: 64 nodes on each of two packings, in eight tasks."""
    return TEXT


@pytest.fixture(scope="session")
def finished(tmp_path_factory):
    """The result of that study, run in this process."""
    import jaxhom as jh

    folder = tmp_path_factory.mktemp("study")
    (folder / "R&D.toml").write_text(TEXT)
    return jh.study.run(folder / "R&D.toml", folder / "out")


@pytest.fixture
def layers(tmp_path):
    """A scan of three layers along z, with shares 1/4, 1/4 and 1/2, and an uncertain shear modulus in each."""
    np.save(tmp_path / "layers.npy", np.broadcast_to(np.array([3, 87, 182, 182], np.uint8), (2, 3, 4)))
    ranges = {3: (1, 2), 87: (4, 6), 182: (2, 3)}
    phases = {n: {"K": 10, "G": {"dist": "uniform", "lower": low, "upper": high}} for n, (low, high) in ranges.items()}
    return {"cell": {"file": str(tmp_path / "layers.npy")}, "phase": phases}


@pytest.fixture
def planned(tmp_path):
    """Makes the plan of a study, given as tables or as text, without solving anything."""
    from jaxhom.study.nodes import make_plan
    from jaxhom.study.problem import pose
    from jaxhom.study.spec import Spec
    from jaxhom.study.spec.tables import check

    def planned(study):
        return make_plan(*pose(check(Spec, tomllib.loads(study) if isinstance(study, str) else study), tmp_path))

    return planned
