import gc
import os
from pathlib import Path

import hypothesis
import jax
import pytest

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
hypothesis.settings.load_profile("seeded")


def pytest_configure(config):
    """Compiling is most of the suite's time, so its processes share what they compile, also with later runs."""
    options = {
        "jax_compilation_cache_dir": str(config.rootpath / ".pytest_cache" / "jax"),
        "jax_persistent_cache_min_compile_time_secs": 0.1,
    }
    for name, value in options.items():
        jax.config.update(name, value)
        os.environ[name.upper()] = str(value)
    # Tiny cells run in no time however they are compiled, and plain code compiles in less than half the time.
    if config.getoption("markexpr") == "not slow":
        set_unoptimized(True)
        if jax.__version_info__ < (0, 11):
            flags = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
            os.environ["XLA_FLAGS"] = f"{flags} {os.environ.get('XLA_FLAGS', '')}"


def set_unoptimized(value):
    jax.config.update("jax_disable_most_optimizations", value)
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(value)


@pytest.fixture(autouse=True)
def optimization(request):
    before = jax.config.values["jax_disable_most_optimizations"]
    set_unoptimized(before and not request.node.get_closest_marker("optimized"))
    yield
    set_unoptimized(before)


@pytest.fixture(scope="module", autouse=True)
def forget_compilations():
    """Each compiled program holds hundreds of memory maps, and Linux allows a process about 65,000."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and len(maps.read_bytes().splitlines()) > 15_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture
def shared_files():
    """Other projects' sample files, which may not be redistributed with this one."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "files"
    if not folder.is_dir():
        pytest.skip("the folder of third-party sample files is absent")
    return folder
