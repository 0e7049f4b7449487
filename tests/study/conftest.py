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
