"""A device that is apart from the host is kept busy, sends only what is used, and gives the same results."""

import pickle
import threading
from concurrent.futures import CancelledError
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from itertools import groupby
from types import SimpleNamespace
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jaxfield as jf
from jaxfield.engine import program, progress, stepper, traffic, workers
from jaxfield.problem.stimulus import Stimulus
from jaxfield.storage.store import Store
from tests.engine.remote_device import RemoteArray, apart_from_the_host, watching_traffic
from tests.helpers import RUN, SWEEP

# A thread that waits this long for another has been left waiting for good.
PATIENCE = 120
# Each batch has the shape of `SWEEP`.
FOUR_BATCHES = SWEEP | {"members": 32, "batch_size": 32}


@pytest.fixture
def short_calls(monkeypatch):
    """Cut a batch of `SWEEP` into calls of about 30 steps."""
    monkeypatch.setitem(stepper._SITE_STEPS_PER_CALL, "cpu", 30 * 32 * 100)


@pytest.mark.parametrize(("scheme", "steps"), [("cartesian", 100), ("published", 1000)])
def test_a_sweep_fetches_little_more_than_it_uses_and_never_stalls(scheme, steps, short_calls):
    with watching_traffic(steps) as seen:
        grid = jf.sweep(**SWEEP, scheme=scheme)
    # The summaries come from six measures in float32, at the 21 judged times of the last fifth.
    used = grid["late_entropy"].size * 6 * 21 * 4
    assert used <= sum(seen.fetched_bytes) < 1.1 * used
    assert len(seen.advances) > 3
    assert not seen.stalls
    xr.testing.assert_identical(grid, jf.sweep(**SWEEP, scheme=scheme))


def drive(time, size):
    return size * jnp.cos(400 * time)


@pytest.mark.slow
def test_trajectories_signals_and_a_stimulus_are_the_same_and_never_stall():
    small = {"field": jf.Field.ring("A", sites=16), "inhibition": jf.homeostatic, "dt": 2.5e-4}
    asked = RUN | small | {"stimulus": drive, "size": 1, "signals": ["voltages", "power"], "trajectories": 2}
    with watching_traffic(200) as seen:
        run = jf.simulate(**asked)
    assert not seen.stalls
    assert sum(seen.fetched_bytes) < 1.5 * run.nbytes
    assert {"E", "memory", "amplitude"} <= run.keys()
    xr.testing.assert_identical(run, jf.simulate(**asked))


def test_the_next_batch_has_the_device_before_one_is_fetched_summarised_and_saved(
    monkeypatch, short_calls, tmp_path
):
    called, changed = [], threading.Condition()

    def spy(owner, name, before):
        original = getattr(owner, name)

        def spying(*given, **keywords):
            before(*given, **keywords)
            return original(*given, **keywords)

        monkeypatch.setattr(owner, name, spying)

    def note_the_call(self, *_):
        with changed:
            called.append(self)
            changed.notify_all()

    def wait_for(is_so):
        with changed:
            assert changed.wait_for(lambda: is_so() or len(set(called)) == 4, PATIENCE)

    spy(stepper.Stepper, "_advance", note_the_call)
    spy(
        stepper.Stepper,
        "_wait_for_calls",
        lambda self, leaving: leaving or wait_for(lambda: called[-1] is not self),
    )
    spy(Store, "add", lambda *_: wait_for(lambda: False))
    with apart_from_the_host():
        grid = jf.sweep(**FOUR_BATCHES, out=tmp_path)
    # Each batch makes all its calls before the next makes any.
    assert len(called) > len(list(groupby(called))) == 4
    monkeypatch.undo()
    xr.testing.assert_equal(grid, jf.sweep(**FOUR_BATCHES))


def test_a_worker_with_many_threads_keeps_only_two_batches_on_its_device():
    gpu, stopped = mock.Mock(platform="gpu"), threading.Event()
    stopped.set()
    shared, alone = (partial(traffic.room_on, gpu, stopped, alone=each) for each in (False, True))
    for inside, refused in (([shared, shared], shared), ([shared], alone), ([alone], shared)):
        with ExitStack() as stack:
            for enter in inside:
                stack.enter_context(enter())
            with pytest.raises(CancelledError):
                stack.enter_context(refused())


def test_batches_that_fit_only_one_at_a_time_are_not_halved(monkeypatch):
    on_the_device, has_run_out, lock = [], threading.Event(), threading.Lock()
    begin, leave = stepper._begin, stepper.Stepper.__exit__

    def begin_if_empty(task, *others):
        with lock:
            if on_the_device:
                has_run_out.set()
                raise RuntimeError("RESOURCE_EXHAUSTED: Out of memory")
            on_the_device.append(task)
        assert has_run_out.wait(PATIENCE)
        return begin(task, *others)

    def free_the_device(*arguments):
        on_the_device.clear()
        leave(*arguments)

    expected = jf.sweep(**FOUR_BATCHES)
    monkeypatch.setattr(stepper, "_begin", begin_if_empty)
    monkeypatch.setattr(stepper.Stepper, "__exit__", free_the_device)
    with apart_from_the_host():
        xr.testing.assert_identical(jf.sweep(**FOUR_BATCHES), expected)


def test_progress_counts_each_call_once(monkeypatch, short_calls):
    reports = []
    monkeypatch.setattr(progress.Progress, "report", lambda self, work: reports.append(work))
    with watching_traffic(100) as seen:
        jf.sweep(**FOUR_BATCHES)
    assert len(reports) == len(seen.advances)
    assert sum(reports) == pytest.approx(4 * 32)


def test_a_member_that_fails_is_named_as_on_the_host(monkeypatch, short_calls):
    call = stepper.call

    def failing(device, function, *arguments, **static):
        result = call(device, function, *arguments, **static)
        if function is program.advance and (last := arguments[2].last.max()) > 40:
            result = result[0]._replace(failed_at=result[0].failed_at.at[2, 5].set(last)), result[1]
        return result

    monkeypatch.setattr(stepper, "call", failing)
    with pytest.raises(jf.InputError, match="for member 5 by") as on_the_host:
        jf.sweep(**SWEEP)
    with apart_from_the_host(), pytest.raises(jf.InputError) as apart:
        jf.sweep(**SWEEP)
    assert str(apart.value) == str(on_the_host.value)


def test_a_lack_of_memory_that_shows_only_in_a_fetch_halves_the_batch(monkeypatch, short_calls):
    fetch = RemoteArray.__array__

    def failing(self, *arguments, **keywords):
        if self.shape[-2:] == (4, 8):
            raise RuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return fetch(self, *arguments, **keywords)

    monkeypatch.setattr(RemoteArray, "__array__", failing)
    with watching_traffic(100):
        halved = jf.sweep(**SWEEP)
    assert halved.attrs["batch_shapes"] == "4x4"
    xr.testing.assert_allclose(halved["late_order"], jf.sweep(**SWEEP)["late_order"], atol=2e-3)


def test_ctrl_c_stops_the_device_within_a_call_and_keeps_what_was_finished(
    monkeypatch, short_calls, tmp_path
):
    controls, after_the_stop, compute, add = [], [], workers.compute, Store.add

    def noting_the_control(task, device, control):
        controls.append(control)
        return compute(task, device, control)

    def interrupted(*arguments):
        add(*arguments)
        raise KeyboardInterrupt

    def held_until_the_stop(self, *arguments, advance=stepper.Stepper._advance):
        if self.task.member_numbers[0] >= 16:
            assert controls[0].stop.wait(PATIENCE)
            after_the_stop.append(self)
        return advance(self, *arguments)

    with monkeypatch.context() as patch, apart_from_the_host(), pytest.raises(KeyboardInterrupt):
        patch.setattr(workers, "compute", noting_the_control)
        patch.setattr(Store, "add", interrupted)
        patch.setattr(stepper.Stepper, "_advance", held_until_the_stop)
        jf.sweep(**FOUR_BATCHES, out=tmp_path)
    assert len(after_the_stop) <= 1
    with pytest.warns(UserWarning, match="unfinished|missing"):
        assert jf.load(tmp_path)["late_entropy"].count() == 32
    with apart_from_the_host():
        xr.testing.assert_equal(jf.sweep(**FOUR_BATCHES, out=tmp_path), jf.sweep(**FOUR_BATCHES))


def test_the_busy_share_is_the_time_in_calls_over_the_whole(monkeypatch):
    clock, call, summarize = [0.0], stepper.call, stepper.summarize

    def taking_three_seconds(device, function, *arguments, **static):
        clock[0] += 3 * (function is program.advance)
        return call(device, function, *arguments, **static)

    def taking_one(*arguments):
        clock[0] += 1
        return summarize(*arguments)

    for module in (stepper, traffic):
        monkeypatch.setattr(module, "time", SimpleNamespace(perf_counter=lambda: clock[0]))
    monkeypatch.setattr(stepper, "call", taking_three_seconds)
    monkeypatch.setattr(stepper, "summarize", taking_one)
    with apart_from_the_host(), traffic.measuring_occupancy() as occupancy:
        jf.sweep(**SWEEP)
    assert occupancy.share == 0.75 / jax.local_device_count()


def test_a_time_in_which_two_batches_wait_for_the_device_counts_once():
    occupancy, gpu = traffic.Occupancy(), mock.Mock(platform="gpu")
    for span in ((1, 2), (0, 3), (2, 5), (8, 9)):
        occupancy.add(gpu, *span)
    occupancy.seconds = 10
    assert occupancy.share == 0.6


def test_a_worker_integrates_a_stimulus_once_for_each_call(monkeypatch):
    integrated, integrate = [], Stimulus.integrate
    monkeypatch.setattr(Stimulus, "integrate", lambda *given: integrated.append(1) or integrate(*given))
    pair, starts = jf.Field.ring("A").pair, np.arange(40) * 1e-3

    def on_a_worker(stimulus, size, steps):
        sent = replace(stimulus, kept=pickle.loads(pickle.dumps(stimulus.kept)))
        return sent.impulses({"size": size}, pair, starts[steps], 1e-3, "float32")

    first, second = (Stimulus.from_arguments(drive, ["size"], [(16,)]) for _ in range(2))
    halves = [on_a_worker(first, 1, steps) for _ in range(3) for steps in (slice(20), slice(20, 40))]
    assert len(integrated) == 2
    np.testing.assert_array_equal(np.concatenate(halves[-2:]), on_a_worker(second, 1, slice(40)))
    np.testing.assert_allclose(on_a_worker(first, 2, slice(20)), 2 * halves[0], rtol=1e-6)
    assert len(integrated) == 4
