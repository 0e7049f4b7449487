import json
import re
import sys
import time
import tomllib

import jax
import numpy as np
import psutil
import pytest
from typer.testing import CliRunner

import jaxhom as jh
from jaxhom._base.workers import run_tasks
from jaxhom.cli import app
from jaxhom.study import runner

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def cluster():
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(
        n_workers=2, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}, **options
    ) as cluster:
        yield cluster


def test_workers_use_the_callers_precision_and_pass_errors_on(cluster):
    def invert(task):
        return jax.numpy.asarray(1 / task[1]).dtype.itemsize, task

    address, tasks = cluster.scheduler_address, [(abs, 1), ("key", 2)]
    with jax.enable_x64():
        assert dict(run_tasks(invert, tasks, scheduler=address)) == {0: (8, tasks[0]), 1: (8, tasks[1])}
    with pytest.raises(ZeroDivisionError):
        list(run_tasks(invert, [("key", 0)], scheduler=address))


def test_killing_a_worker_changes_no_result(cluster, finished, study_text):
    killed = []

    def kill_a_busy_worker(done, total):
        if done and not killed:
            busy = max(cluster.scheduler.workers.values(), key=lambda worker: len(worker.processing))
            killed.append(len(busy.processing))
            psutil.Process(busy.pid).kill()

    result = jh.study.run(tomllib.loads(study_text), scheduler=cluster.scheduler_address, progress=kill_a_busy_worker)
    assert killed[0] > 0
    np.testing.assert_array_equal(result.stiffness, finished.stiffness)
    assert result.summary["outputs"] == finished.summary["outputs"]


@pytest.mark.slow
def test_a_killed_run_resumes_without_repeating_work(finished, study_text, tmp_path, monkeypatch):
    (tmp_path / "study.toml").write_text(study_text)
    arguments = ["uq", str(tmp_path / "study.toml"), "--out", str(tmp_path / "out")]
    main = psutil.Popen([sys.executable, "-m", "jaxhom", *arguments, "--workers", "2"])
    try:
        while len(list(tmp_path.glob("out/unfinished/task-*"))) < 2:
            assert main.poll() is None
            time.sleep(0.005)
        workers = main.children(recursive=True)
    finally:
        main.kill()
    main.wait()
    kept = len(list(tmp_path.glob("out/unfinished/task-*")))
    assert len(workers) >= 2

    tasks, evaluate = [], runner.evaluate
    monkeypatch.setattr(runner, "evaluate", lambda problem, task: tasks.append(task) or evaluate(problem, task))
    printed = CliRunner().invoke(app, arguments, catch_exceptions=False).stdout
    assert sum(task.method == "basis" for task in tasks) == 8 - kept
    assert f"Resumed with {16 * kept} nodes" in printed and "report.html" in printed
    assert re.search(rf"^E2 +{finished.summary['outputs']['E2']['mean']:.5g} ", printed, re.MULTILINE)
    assert json.loads((tmp_path / "out" / "summary.json").read_text())["outputs"] == finished.summary["outputs"]
    _, alive = psutil.wait_procs(workers, timeout=10)
    assert all(worker.status() == psutil.STATUS_ZOMBIE for worker in alive)


def test_dask_is_needed_only_for_workers(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert list(run_tasks(abs, [-1, -2])) == [(0, 1), (1, 2)]
    with pytest.raises(ImportError, match=r"\[cluster\]"):
        list(run_tasks(abs, [-1], workers=2))
    with pytest.raises(ValueError, match="not both"):
        run_tasks(abs, [-1], workers=2, scheduler="unused")
