"""The machine: its cache of programs, its limits, and devices that this one stands in for."""

import os
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import jaxlib
import pytest

import jaxfield as jf
from jaxfield import resources, xla_options
from jaxfield.engine import compiling, machine
from tests.helpers import RUN, SWEEP

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="These are Linux's conventions.")


def test_the_cache_folder_follows_the_environment(tmp_path, monkeypatch):
    monkeypatch.delenv(compiling.VARIABLE, raising=False)
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.setenv("HOME", str(tmp_path))
    assert compiling.cache_folder() == tmp_path / ".cache" / "jaxfield"
    monkeypatch.setenv("XDG_CACHE_HOME", "/scratch/cache")
    assert compiling.cache_folder() == Path("/scratch/cache/jaxfield")
    monkeypatch.setenv(compiling.VARIABLE, "~/programs")
    assert compiling.cache_folder() == tmp_path / "programs"


def test_a_user_with_no_home_can_still_compile(tmp_path, monkeypatch):
    def unknown(user):
        raise KeyError(user)

    for name in (compiling.VARIABLE, "XDG_CACHE_HOME", "HOME"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr("pwd.getpwuid", unknown)
    monkeypatch.chdir(tmp_path)
    assert compiling.cached(lambda: "compiled") == "compiled"
    assert not list(tmp_path.iterdir())


def test_with_no_container_the_limit_is_the_machines_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(resources, "_SYSTEM_ROOT", tmp_path)
    assert resources.host_memory() == os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({"cpu.max": "max 100000"}, 64),
        ({"cpu.max": "150000 100000"}, 2),
        ({"pod/cpu.max": "400000 100000", "pod/box/cpu.max": "max 100000"}, 4),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
        ({"cpu/job/cpu.cfs_quota_us": "20000", "cpu/job/cpu.cfs_period_us": "100000"}, 1),
        ({"cpu,cpuacct/job/cpu.cfs_quota_us": "300000", "cpu,cpuacct/job/cpu.cfs_period_us": "100000"}, 3),
    ],
)
def test_a_containers_cpu_quota_limits_the_cores(tmp_path, monkeypatch, files, cores):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": "3:cpu,cpuacct:/job\n0::/pod/box"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(resources, "_SYSTEM_ROOT", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64))
    assert resources.usable_cores() == cores


def compile_constant(value):
    return compiling.cached(jax.jit(lambda x: x + value).lower(1.0).compile)(1.0)


def test_a_damaged_entry_of_the_cache_is_replaced_and_the_others_are_kept(tmp_path, monkeypatch):
    monkeypatch.setenv(compiling.VARIABLE, str(tmp_path))
    compile_constant(3.25)
    (damaged,) = tmp_path.glob("*/*-cache")
    compile_constant(4.25)
    (sound,) = set(tmp_path.glob("*/*-cache")) - {damaged}
    damaged.write_bytes(damaged.read_bytes()[:20])
    assert compile_constant(3.25) == 4.25
    assert list(tmp_path.glob("*/*-cache")) == [sound]
    compile_constant(3.25)
    assert damaged.stat().st_size > 20


def test_the_cache_makes_no_folder_in_a_drive_that_is_not_mounted(tmp_path, monkeypatch):
    monkeypatch.setattr(resources, "_COLAB_DRIVES", (tmp_path.resolve() / "drive",))
    monkeypatch.setenv(compiling.VARIABLE, str(tmp_path / "drive" / "MyDrive" / "programs"))
    assert compile_constant(5.25) == 6.25
    assert not list(tmp_path.iterdir())


CURRENT = jaxlib.__version__


@pytest.mark.parametrize(
    ("facts", "advice"),
    [
        ({}, 'not installed. Run pip install "jax[cuda13]'),
        ({"driver_version": "550.54.15"}, 'Run pip install "jax[cuda12]'),
        ({"compute_cap": "7.0"}, "jax[cuda12]"),
        ({"compute_cap": "[N/A]"}, "jax[cuda12]"),
        ({"compute_cap": "[N/A]", "plugins": {"cuda13": "0.0.1"}}, 'is 0.0.1. Run pip install "jax[cuda13]'),
        ({"plugins": {"cuda12": "0.0.1"}}, "jax[cuda12]"),
        ({"plugins": {"cuda13": CURRENT}}, "failed to start"),
        (
            {"plugins": {"cuda12": CURRENT, "cuda13": CURRENT}},
            'clash. Run pip uninstall jax-cuda12-plugin jax-cuda12-pjrt, then pip install "jax[cuda13]',
        ),
        (
            {"driver_version": "550.54.15", "plugins": {"cuda13": CURRENT}},
            'pip uninstall jax-cuda13-plugin jax-cuda13-pjrt, then pip install "jax[cuda12]',
        ),
        ({"driver_version": "470.82.01", "compute_cap": ""}, "at least driver 525"),
        ({"plugins": {"cuda11": "0.4.25"}}, 'jax-cuda11-pjrt, then pip install "jax[cuda13]'),
        ({"plugins": {"cuda12": CURRENT, "cuda13": "0.0.1"}}, "uninstall jax-cuda13-plugin"),
        ({"platforms": "cpu,cuda"}, "asks for cpu"),
        ({"system": "win32"}, "WSL 2"),
    ],
)
def test_the_advice_for_an_unused_gpu_fits_the_machine(monkeypatch, facts, advice):
    facts = {"name": "Tesla T4", "driver_version": "580.82.07", "compute_cap": "7.5"} | facts
    config = SimpleNamespace(values={"jax_platforms": facts.get("platforms")})
    on_a_cpu = SimpleNamespace(default_backend=lambda: "cpu", config=config, __version__=jax.__version__)
    monkeypatch.setattr(machine, "jax", on_a_cpu)
    monkeypatch.setattr(machine, "_ask_nvidia", lambda question: [facts[question]])
    monkeypatch.setattr(machine, "_cuda_plugins", lambda: facts.get("plugins", {}))
    monkeypatch.setattr(sys, "platform", facts.get("system", "linux"))
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    assert advice in machine.unused_gpu()


@pytest.mark.parametrize("change", [{"dtype": "float64"}, {"stimulus": lambda time: jnp.cos(time)}])
def test_a_tpu_refuses_only_what_needs_float64(monkeypatch, computed, change):
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    with pytest.raises(jf.InputError, match="TPU has no float64"):
        jf.sweep(**SWEEP | change)
    assert not computed
    assert jf.sweep(**SWEEP)["finished"].all()


def test_a_product_in_a_users_function_is_compiled_at_the_highest_precision(monkeypatch):
    texts, compile_ = [], jax.stages.Lowered.compile

    def watch(lowered, *options):
        texts.append(lowered.as_text())
        return compile_(lowered, *options)

    def gate(amplitude, threshold):
        return jf.saturation(jnp.full((100, 100), 0.01) @ amplitude, threshold)

    monkeypatch.setattr(jax.stages.Lowered, "compile", watch)
    jf.simulate(**RUN | {"inhibition": gate}, measures={"square": lambda x: x.amplitude @ x.amplitude})
    products = [line for text in texts for line in text.splitlines() if "dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)


def test_a_replay_on_another_device_computes_one_member_and_says_so_first(computed):
    grid = jf.sweep(**SWEEP).assign_attrs(device="2 × Tesla T4", batch_shapes="289x64")
    computed.clear()
    with pytest.warns(jf.DeviceWarning, match="Tesla T4, and this device, cpu, rounds differently"):
        run = jf.replay(grid, member=3, delta=140, threshold=5)
    assert computed == [1]
    assert run.attrs["matched"] == 1


def test_a_replay_of_a_mixed_result_leaves_out_the_gpus_batches(computed):
    grid = jf.sweep(**SWEEP)
    shapes = f"289x64; {grid.attrs['batch_shapes']}"
    computed.clear()
    mixed = grid.assign_attrs(device="Tesla T4; Dask workers with cpu (48 cores)", batch_shapes=shapes)
    assert jf.replay(mixed, member=3, delta=140, threshold=5).attrs["matched"] == 1
    assert 1 < max(computed) <= 32


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The aim was not met")
def test_a_gpus_options_reach_the_programs_of_a_fit_and_of_a_stimulus(monkeypatch, tmp_path):
    # This option leaves a trace of each program that is given it.
    monkeypatch.setitem(xla_options._GPU_OPTIONS, "xla_dump_to", str(tmp_path))
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    model = {
        "field": jf.Field.ring("A", sites=7),
        "inhibition": jf.saturation,
        "delta": 140,
        "duration": 0.01,
    }
    fit = {"fit": {"threshold": 1}, "target_amplitude": 2, "iterations": 1, "members": 2, "check_members": 2}
    jf.calibrate(**model, **fit, stimulus=lambda time: jnp.cos(50 * time))
    programs = " ".join(path.name for path in tmp_path.iterdir())
    for name in ("examine_panel", "loss", "update"):
        assert name in programs
