"""Workers' devices and cache, and schedulers that fail. All on loopback."""

import subprocess
import sys
import time

import jax
import pytest

import jaxhom as jh
from jaxhom._base.workers import run_tasks

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.slow

SCHEDULER = """
import sys
sys.modules.update(dict.fromkeys(sys.argv[1:]))
from distributed import LocalCluster
options = dict(host="127.0.0.1", dashboard_address=None, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"})
with LocalCluster(n_workers=1, processes=False, protocol="tcp://", **options) as cluster:
    print(cluster.scheduler_address, flush=True)
    sys.stdin.read()
"""


@pytest.fixture
def scheduler():
    """Starts a cluster in a process that cannot import the modules named."""
    started = []

    def start(*absent):
        pipes = dict(stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        started.append(subprocess.Popen([sys.executable, "-c", SCHEDULER, *absent], **pipes))
        return started[-1], started[-1].stdout.readline().strip()

    yield start
    for process in started:
        process.kill()
        process.communicate()


def test_each_worker_has_its_own_device_and_the_callers_cache(monkeypatch, tmp_path, request):
    monkeypatch.setenv("JAX_NUM_CPU_DEVICES", "2")
    for name, value in ("compilation_cache_dir", str(tmp_path)), ("persistent_cache_min_compile_time_secs", 0.0):
        request.addfinalizer(
            lambda name=name, old=jax.config.values[f"jax_{name}"]: jax.config.update(f"jax_{name}", old)
        )
        jax.config.update(f"jax_{name}", value)

    def devices(task):
        time.sleep(0.5)
        return distributed.get_worker().name, *(device.id for device in jh.batched(abs)(jax.numpy.ones(4)).devices())

    used = {result for _, result in run_tasks(devices, range(8), workers=2)}
    assert sorted(used) in ([(0, 0), (1, 1)], [(0, 1), (1, 0)])
    assert list(tmp_path.glob("*-cache"))


def test_a_scheduler_without_jaxhom_is_named(scheduler):
    with pytest.raises(ImportError, match="scheduler has no jaxhom"):
        list(run_tasks(abs, [-1], scheduler=scheduler("jaxhom")[1]))


def test_a_lost_scheduler_is_named(scheduler):
    process, address = scheduler()
    results = run_tasks(time.sleep, [0, 60, 60], scheduler=address)
    assert next(results) == (0, None)
    process.kill()
    with pytest.raises(ConnectionError, match=r"was lost.*resume"):
        list(results)
