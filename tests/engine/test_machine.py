"""The cache folder and the memory limit."""

import os
import sys
from pathlib import Path

import pytest

from jaxfield.engine import compiling, machine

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
    monkeypatch.setattr(machine, "_SYSTEM_ROOT", tmp_path)
    assert machine.host_memory() == os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
