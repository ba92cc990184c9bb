"""Sweeps in real processes: killed, doubled, and spread over devices and Dask workers."""

import itertools
import signal
import subprocess
import sys
import time

import pytest
import xarray as xr

import jaxfield as jf
from tests.helpers import SWEEP, python

ARGUMENTS = {"delta": [120, 140], "threshold": [0.3, 5], "members": 512, "duration": 0.5}
FLAGS = "--coupler A --inhibition saturation --delta 120,140 --threshold 0.3,5 --members 512"


@pytest.fixture(scope="module")
def unbroken():
    return jf.sweep("A", jf.saturation, **ARGUMENTS)


def started(folder):
    # A shell's background job starts with Ctrl-C ignored.
    script = (
        "import signal as s; s.signal(s.SIGINT, s.default_int_handler); import jaxfield.cli as c; c.main()"
    )
    command = [sys.executable, "-c", script, "sweep", *FLAGS.split(), "--out", folder]
    return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)


def signalled_after_a_save(folder, number):
    before, process = set(folder.glob("pieces/*.npz")), started(folder)
    while set(folder.glob("pieces/*.npz")) <= before:
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.01)
    process.send_signal(number)
    return process.communicate(timeout=60)[1], process.returncode


def test_kill_and_ctrl_c_then_resume_bit_for_bit(tmp_path, unbroken, computed):
    assert signalled_after_a_save(tmp_path, signal.SIGKILL)[1] == -signal.SIGKILL
    message, code = signalled_after_a_save(tmp_path, signal.SIGINT)
    assert code == 130
    assert "again to go on" in message
    assert "Traceback" not in message
    xr.testing.assert_identical(jf.sweep("A", jf.saturation, **ARGUMENTS, out=tmp_path), unbroken)
    assert 0 < sum(computed) < 4 * 512


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_two_processes_on_one_folder(tmp_path, unbroken):
    for process in [started(tmp_path), started(tmp_path)]:
        errors = process.communicate()[1]
        assert process.returncode == 0, errors
    xr.testing.assert_identical(jf.load(tmp_path), unbroken)
    xr.testing.assert_identical(jf.load(tmp_path / "result.nc"), unbroken)


@pytest.mark.slow
def test_every_local_device_works(tmp_path, unbroken):
    script = f"""
import jaxfield as jf
from jaxfield.engine import stepper
from jaxfield.engine import program
used, call = set(), stepper.call
def watched(device, function, *arguments, **static):
    result = call(device, function, *arguments, **static)
    used.update(result[0].state.u.devices() if function is program.advance else ())
    return result
stepper.call = watched
jf.save(jf.sweep("A", jf.saturation, **{ARGUMENTS}), "result.nc")
print(len(used))
"""
    assert python("-c", script, folder=tmp_path, JAX_PLATFORMS="cpu", JAX_NUM_CPU_DEVICES="3").strip() == "3"
    xr.testing.assert_equal(jf.load(tmp_path / "result.nc"), unbroken)


CLUSTER_SCRIPT = """
import os, signal, threading, time
from pathlib import Path
import jax, xarray as xr
from distributed import Client, LocalCluster
import jaxfield as jf

WIDTH = 0.5

def smooth(amplitude, threshold):
    return jax.nn.sigmoid((amplitude - threshold) / WIDTH)

def kill_after_a_save(pid):
    while not any(Path("out").glob("pieces/*.npz")):
        time.sleep(0.01)
    os.kill(pid, signal.SIGKILL)
    print("killed before the end:", not Path("out/result.nc").exists())

if __name__ == "__main__":
    arguments = dict(delta=[120, 140], threshold=[1, 5], members=256, duration=0.3, dtype="float64")
    local = jf.sweep("A", smooth, **arguments)
    options = dict(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        victim = min(client.run(os.getpid).values())
        threading.Thread(target=kill_after_a_save, args=[victim], daemon=True).start()
        remote = jf.sweep("A", smooth, **arguments, client=client, out="out")
        xr.testing.assert_equal(remote, local)
        xr.testing.assert_equal(jf.sweep("A", smooth, **arguments, client=cluster.scheduler_address), local)
    print(remote.attrs["device"], remote["late_entropy"].dtype)
"""


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_local_result(tmp_path):
    (tmp_path / "study.py").write_text(CLUSTER_SCRIPT)
    printed = python("study.py", folder=tmp_path)
    assert "killed before the end: True" in printed
    assert "Dask workers" in printed
    assert "float64" in printed


TROUBLED_CLUSTER_SCRIPT = """
import os, sys, threading, time
from pathlib import Path
import dask, xarray as xr
from distributed import Client, Future, LocalCluster
import jaxfield as jf

ARGUMENTS = dict(field="A", delta=[120, 140], threshold=[1, 5], members=256, duration=0.3)

def failure(**more):
    try:
        jf.sweep(**ARGUMENTS | more)
    except (jf.InputError, OSError) as error:
        return " ".join([str(error), *getattr(error, "__notes__", [])])

def after_a_save(action):
    def wait():
        while not any(Path("out").glob("pieces/*.npz")):
            time.sleep(0.01)
        action()
    threading.Thread(target=wait, daemon=True).start()

def fatal(z, threshold, parent=os.getpid()):
    if os.getpid() != parent:
        os._exit(1)
    return 1.0 * (z > threshold)

if __name__ == "__main__":
    dask.config.set({"distributed.scheduler.allowed-failures": 0})
    options = dict(threads_per_worker=1, host="127.0.0.1", dashboard_address=None, silence_logs=50)
    with LocalCluster(n_workers=1, **options) as cluster, Client(cluster) as client:
        own = dict(inhibition=jf.saturation, measures={"peak": lambda state: state.amplitude.max()})
        after_a_save(lambda: client.cancel([Future(key, client) for key in list(client.futures)]))
        print(failure(**own, client=client, out="out"))
        resumed = jf.sweep(**ARGUMENTS, **own, client=client, out="out")
        xr.testing.assert_equal(resumed, jf.sweep(**ARGUMENTS, **own))

        sys.path.append("elsewhere")
        import neighbour
        print(failure(inhibition=lambda z, threshold: neighbour.level(z, threshold), client=client))

        client.run(lambda: sys.path.append("stale"))
        print(failure(inhibition=neighbour.level, client=client))

        print(failure(inhibition=fatal, client=client))
"""


@pytest.mark.slow
def test_a_clusters_troubles_are_named_and_its_finished_work_is_kept(tmp_path):
    for folder, height in (("elsewhere", 1.0), ("stale", 0.9)):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "neighbour.py").write_text(
            f"def level(z, threshold):\n    return {height} * (z > threshold)"
        )
    (tmp_path / "study.py").write_text(TROUBLED_CLUSTER_SCRIPT)
    cancelled, neighbour, stale, killed = python("study.py", folder=tmp_path).splitlines()
    assert "cancelled a task" in cancelled
    assert "saved so far is in out" in cancelled
    assert "can't import 'neighbour'" in neighbour
    assert "copy of 'level', or of something that it uses, differs from yours" in stale
    assert "workers died" in killed


def test_a_cluster_is_offered_work_for_workers_that_have_yet_to_join():
    from distributed import Client

    from jaxfield.engine.cluster import cluster_workers

    options = {"n_workers": 1, "threads_per_worker": 1, "processes": False, "dashboard_address": None}
    with Client(**options) as client, cluster_workers(client, lambda members: None) as workers:
        assert workers.most_waiting() >= 100
        assert workers.devices > 1


def test_a_result_records_every_device_of_a_mixed_cluster(monkeypatch, tmp_path):
    from distributed import Client

    from jaxfield.engine import cluster

    devices = itertools.cycle(["Tesla T4", "NVIDIA L4"])
    monkeypatch.setattr(cluster, "describe_devices", lambda: next(devices))
    options = {"n_workers": 1, "threads_per_worker": 1, "processes": False, "dashboard_address": None}
    with Client(**options) as client:
        for out in (None, tmp_path):
            recorded = jf.sweep(**SWEEP, batch_size=16, client=client, out=out).attrs["device"].split("; ")
            assert sorted(recorded) == ["Dask workers with NVIDIA L4", "Dask workers with Tesla T4"]
