"""Settings and fixtures that all the tests share."""

import os
import shutil
import tempfile
from collections import OrderedDict

import jax
import matplotlib.pyplot as plt
import pytest
from hypothesis import settings

plt.switch_backend("agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


def pytest_configure(config):
    """All the test processes share one cache of compiled programs, which isn't the user's."""
    if "JAXFIELD_CACHE" not in os.environ:
        folder = os.environ["JAXFIELD_CACHE"] = tempfile.mkdtemp()
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))


def pytest_collection_modifyitems(items):
    """Start with the manual's tests, which are the longest, so that none is left to run alone at the end."""
    items.sort(key=lambda item: item.path.parent.name != "manual")


_PROGRAMS = {True: OrderedDict(), False: OrderedDict()}


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """Compile without optimising the machine code, unless the test is marked `optimised`.

    That takes a third of the time, and the code runs several times slower, which suits a test of a tiny run.
    The two kinds of code round differently, so each has its own programs.
    """
    from jaxfield.engine import compiling

    is_hasty = item.get_closest_marker("optimised") is None
    jax.config.update("jax_disable_most_optimizations", is_hasty)
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(is_hasty)
    compiling._programs = _PROGRAMS[is_hasty]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture
def float64():
    """Compute in 64 bits, as a user of the pure layer would choose to."""
    from jaxfield.precision import computing_in

    with computing_in("float64"):
        yield


@pytest.fixture
def computed(monkeypatch):
    """The number of member-runs in each block that is computed in this process."""
    from jaxfield.engine import workers

    sizes, compute = [], workers.compute

    def counting(block, *others):
        sizes.append(block.size[0] * block.size[1])
        return compute(block, *others)

    monkeypatch.setattr(workers, "compute", counting)
    return sizes


@pytest.fixture
def compilations():
    """A list that gains an entry for each program that JAX compiles."""
    names = []

    def listener(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details)

    jax.monitoring.register_event_duration_secs_listener(listener)
    yield names
    jax.monitoring.clear_event_listeners()
