import io
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import distributed
import numpy as np
import pytest

import sysidkit as sk
from sysidkit import progress_bar
from systems import random_model, record


@pytest.fixture(scope="module")
def cluster():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(processes=True, **options) as running:
        yield running


def test_results_do_not_depend_on_the_executor(data, cluster, cli):
    with ThreadPoolExecutor(1) as serial, distributed.Client(cluster) as client:
        fits = [sk.identify(data, executor=executor) for executor in (serial, None, client.get_executor())]
        choices = [
            sk.select(data, [1], identifier="ml", executor=executor) for executor in (serial, client.get_executor())
        ]
        sk.write(data, "data.nc")
        with distributed.get_task_stream(client) as stream:
            assert cli("fit", "data.nc", "-o", "fit.nc", "--scheduler", cluster.scheduler_address)[0] == 0
        assert len(stream.data) >= 6
    for fit in [*fits[1:], sk.load("fit.nc")]:
        assert fit.model == fits[0].model
        assert fit.starts.equals(fits[0].starts)
    assert choices[0].candidates.equals(choices[1].candidates)


def test_a_study_on_a_cluster_equals_a_local_one(truth, cluster, tmp_path):
    cubes = []
    for scheduler in (None, cluster.scheduler_address):
        step = {"use": "study", "truth": truth, "samples": [80], "runs": 2, "identifiers": ["ml"]}
        pipeline = {"scheduler": scheduler, "step": [step | {"path": tmp_path / f"{len(cubes)}.nc"}]}
        cubes.append(sk.run(pipeline).results["study"].drop_vars("seconds"))
    assert cubes[0].equals(cubes[1])


def test_a_failed_record_does_not_cost_the_others(truth):
    records = [record(truth, 200), sk.dataset(np.arange(50), np.ones(50)), record(truth, 200, 1)]
    with pytest.warns(sk.SysidWarning, match="Record 2 failed.*constant"):
        first, failed, third = sk.identify_batch(records, identifier="ml")
    assert isinstance(failed, sk.SysidError)
    assert first.converged
    assert third.model == sk.identify(records[2], identifier="ml").model


@pytest.mark.parametrize("is_terminal", [True, False])
def test_the_bar_is_drawn_only_on_a_terminal(monkeypatch, is_terminal):
    class Stream(io.StringIO):
        def isatty(self):
            return is_terminal

    monkeypatch.setattr(sys, "stderr", Stream())
    monkeypatch.setattr(progress_bar, "_PATIENCE", 0)
    monkeypatch.setenv("TERM", "xterm")
    assert sorted(sk.map_tasks(abs, [-3, 4], label="Counting")) == [(0, 3), (1, 4)]
    assert ("Counting" in sys.stderr.getvalue()) == is_terminal


@pytest.mark.skipif(os.name == "nt", reason="sends a POSIX signal")
@pytest.mark.parametrize("order", ["4", "auto"])
def test_a_real_ctrl_c_saves_the_best_model(tmp_path, order):
    data = record(random_model(0, 4, 2, 2), 30_000)
    sk.write(data, tmp_path / "data.nc")
    script = f"""
import pathlib, signal, sys, sysidkit as sk
from sysidkit.cli import main
signal.signal(signal.SIGINT, signal.default_int_handler)
record, calls = sk.Progress.record, []
def announcing(self, *arguments):
    calls.append(None)
    if len(calls) == 5:
        pathlib.Path("busy").touch()
    return record(self, *arguments)
sk.Progress.record = announcing
sys.exit(main(["fit", "data.nc", "--order", "{order}", "-o", "fit.nc"]))
"""
    with subprocess.Popen([sys.executable, "-c", script], cwd=tmp_path, stdout=subprocess.DEVNULL) as process:
        while not (tmp_path / "busy").exists() and process.poll() is None:
            time.sleep(0.01)
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 130
    fit = sk.load(tmp_path / "fit.nc")
    assert fit.stop_reason == "interrupted"
    assert fit.log_likelihood == pytest.approx(sk.log_likelihood(fit.model, data))
