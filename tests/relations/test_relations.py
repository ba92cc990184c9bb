"""Five relations that must hold whatever features a call combines.

Compiling is nearly the whole cost. So a case is one test, whose relations are subtests in one process, and
its calls keep to two shapes of batch: half the members of all the cells, and half the members of one.
"""

import re
import warnings
import zlib
from contextlib import ExitStack, contextmanager
from functools import cached_property

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import jaxfield as jf
from tests.helpers import contents, state_of, without
from tests.relations.cases import CASES, QUICK
from tests.relations.features import CONSTANT_GATES

pytestmark = pytest.mark.filterwarnings("ignore::jaxfield.JaxfieldWarning")
BUILT_IN_GATES = (*CONSTANT_GATES, jf.binary, jf.saturation, jf.cubic, jf.homeostatic)
# Batches of other shapes round differently. An entropy counts matches, so it then moves in steps.
ROUNDING, ENTROPY_STEP = 1e-3, 5e-3


class Trial:
    """The calls that can be made of one case, and the results that its relations share."""

    def __init__(self, case, scratch):
        self.case, self.arguments = case, case.arguments()
        self.folder, self.file = scratch / "sweep", scratch / "run.nc"
        (self.axis,) = (feature.axis for feature in case.features if feature.axis)
        self.cells, self.members = len(self.arguments[self.axis]), self.arguments["members"]

    def sweep_into_folder(self, arguments):
        """The sweep of all the cells, in batches of one cell, which suit whatever the folder lacks."""
        return jf.sweep(**arguments, batch_size=self.members // 2, out=self.folder)

    def sweep_one_cell(self, index, arguments=None, **changes):
        """A sweep whose axis has only this one of its values."""
        arguments = arguments or self.arguments
        one_value = {self.axis: [arguments[self.axis][index]]}
        return jf.sweep(**arguments | one_value | changes, batch_size=self.members // 2)

    def run_arguments(self):
        """The last cell, as the arguments of `simulate`."""
        one_value = {self.axis: self.arguments[self.axis][-1], "batch_size": self.members // 2}
        return without(self.arguments, "independent_cells") | one_value

    @cached_property
    def whole(self):
        """The sweep of all the cells with no folder, and its warnings."""
        is_sensitive = any(feature.amplifies_rounding for feature in self.case.features)
        cells_in_a_batch = 1 if is_sensitive or self.axis == "inhibition" else self.cells
        with recorded_warnings() as warned:
            return jf.sweep(**self.arguments, batch_size=cells_in_a_batch * self.members // 2), warned

    @cached_property
    def extended(self):
        """The result in `folder` of a sweep that has gone on from half the members of a single cell.

        It comes with the files of members that the folder had at first.
        """
        self.sweep_one_cell(1, members=self.members // 2, out=self.folder)
        first_pieces = list((self.folder / "pieces").iterdir())
        return self.sweep_into_folder(self.arguments), first_pieces


@contextmanager
def recorded_warnings():
    """Yield a set that ends up with the class and the wording, less any numbers, of each warning given."""
    warned = set()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jf.JaxfieldWarning)
        yield warned
    for each in caught:
        if issubclass(each.category, jf.JaxfieldWarning):
            # A warning of a long step names the fastest rate, which needn't be the same in all cells.
            wording = re.sub(r"^\S+·dt is .*?\)", "rate·dt", str(each.message))
            # A sweep also counts the cells to which a warning applies, and may name the worst.
            wording = re.sub(r" in [\d,]+ of [\d,]+ cells(, and most of all at .*?(?=\. ))?", "", wording)
            # A warning of a fast stimulus gives the cause that is worst in any cell.
            wording = re.sub(r"(changes too fast for steps of \S+ s\.).*(Give dt)", r"\1 \2", wording)
            warned.add((each.category, re.sub(r"\d[\d.,]*(e[-+]?\d+)?", "#", wording)))


def own_functions(arguments, *names):
    """Those of these arguments that hold functions of the user's, which a result can't store."""
    held = {name: arguments[name] for name in names if name in arguments}
    return {name: x for name, x in held.items() if not isinstance(x, str) and x not in BUILT_IN_GATES}


def assert_same_values(actual, expected, names, rounding=ROUNDING):
    """Compare variables that have the same dimensions. With `rounding=0` they must agree to the last bit."""
    for name in names:
        first, second = (np.asarray(each[name], float) for each in (actual, expected))
        margin = ENTROPY_STEP if rounding and "entropy" in name else rounding
        assert_allclose(first, second, rtol=rounding, atol=margin, err_msg=name, strict=True)


def a_cell_equals_the_same_cell_alone(trial):
    whole, warned = trial.whole
    assert whole["final_median_amplitude"].std("member").min() > 0, "equal members would prove little"
    warned_alone = set()
    for index in range(trial.cells):
        with recorded_warnings() as of_the_cell:
            alone = trial.sweep_one_cell(index)
        warned_alone |= of_the_cell
        assert_same_values(whole.isel({trial.axis: [index]}), alone, alone.data_vars)
    assert warned <= warned_alone
    # An argument that is idle in one cell may well be needed by another.
    assert {each for each in warned_alone - warned if each[0] is not jf.InputWarning} == set()

    if "independent_cells" not in trial.arguments:
        cell, run = whole.isel({trial.axis: -1}), jf.simulate(**trial.run_arguments())
        names = [name for name in alone.data_vars if "member" in cell[name].dims]
        assert_same_values(run, cell, names)


def a_continued_run_equals_the_unbroken_one(trial):
    arguments = trial.run_arguments()
    if arguments["inhibition"] in CONSTANT_GATES and arguments["field"].name in ("ring", "torus"):
        # Such a run may jump exactly between the times at which it is judged, so those must be steps.
        arguments.setdefault("dt", 5e-4)
    # These durations differ by powers of two, so that they divide into steps that are equal to the last bit.
    first = jf.simulate(**arguments | {"duration": 0.1})
    unbroken = jf.simulate(**arguments | {"duration": 0.2, "dt": first.attrs["dt"]})
    jf.save(first, trial.file)
    functions = own_functions(arguments, "inhibition", "scheme", "stimulus", "measures", "events")
    functions |= {name: arguments[name] for name in ("signals", "measured_correlation") if name in arguments}
    inheriting = jf.simulate(
        start=jf.load(trial.file), duration=0.05, batch_size=arguments["batch_size"], **functions
    )
    given_again = jf.simulate(**arguments | {"start": first, "duration": 0.05})
    last = jf.simulate(**arguments | {"start": inheriting, "duration": 0.05})

    kept = set(unbroken.data_vars) - {"first_amplitude", "first_phase"}
    assert set(inheriting.data_vars) == set(given_again.data_vars) == kept
    assert_same_values(inheriting, given_again, given_again.data_vars, rounding=0)

    assert last["time"][-1] == pytest.approx(0.2)
    expected = state_of(unbroken)
    assert_allclose(state_of(last), expected, atol=1e-4 * np.abs(expected).max(), rtol=0)
    # The other summaries are over the last fifth or the second half of each call's own duration.
    at_the_end = {"final_memory", "final_median_amplitude", "final_peak", "escape_time"}
    assert_same_values(last, unbroken, at_the_end & kept, rounding=1e-4)
    if "dwell" in arguments:
        # Each call looks at hundredths of its own duration, so only what the first one saw is certain.
        for name in ("formed_at", "lost_at"):
            assert_array_equal(last[name].where(first[name].notnull()), first[name], err_msg=name)


def a_resumed_or_extended_folder_equals_a_fresh_one(trial):
    (fresh, _), (extended, first_pieces) = trial.whole, trial.extended
    assert set(extended.data_vars) == set(fresh.data_vars)
    assert_same_values(extended, fresh, fresh.data_vars)

    # An interrupted sweep leaves some of its members and no result.
    for path in (trial.folder / "result.nc", *first_pieces):
        path.unlink()
    xr.testing.assert_equal(trial.sweep_into_folder(trial.arguments), extended)


def a_replay_equals_its_member(trial):
    cell, member = trial.whole[0].isel({trial.axis: -1}), trial.members - 1
    functions = own_functions(trial.run_arguments(), "inhibition", "scheme", "stimulus", "measures")
    replayed = jf.replay(cell, member=member, records=4, **functions)
    assert replayed.attrs["matched"] == 1
    # Of a function event, a result keeps only the flags.
    names = [name for name in cell.data_vars if "member" in cell[name].dims and name != "is_coded"]
    if "dt_needed" not in replayed:
        # It is there for the sake of another gate on the axis.
        names = [name for name in names if name != "dt_needed"]
    assert_same_values(replayed.isel(member=0), cell.sel(member=member), names)
    assert_allclose(
        replayed["amplitude"][0, -1].median(), cell["final_median_amplitude"][member], rtol=ROUNDING
    )


def a_changed_function_gives_a_new_program_and_a_refused_folder(trial):
    changes = [trial.case.arguments(changing=feature) for feature in trial.case.features]
    changes = [arguments for arguments in changes if arguments]
    unchanged, _ = trial.extended
    before = contents(trial.folder)
    for arguments in changes:
        with pytest.raises(jf.InputError, match=r"gate|scheme|stimulus|measure"):
            trial.sweep_into_folder(arguments)
        assert contents(trial.folder) == before
    if changes:
        # Each new program takes seconds, so the cases take turns at which function is run.
        changed = trial.sweep_one_cell(-1, changes[zlib.crc32(str(trial.case).encode()) % len(changes)])
        with pytest.raises(AssertionError, match="Not equal to tolerance"):
            assert_same_values(changed, unchanged.isel({trial.axis: [-1]}), changed.data_vars)


RELATIONS = (
    a_cell_equals_the_same_cell_alone,
    a_continued_run_equals_the_unbroken_one,
    a_resumed_or_extended_folder_equals_a_fresh_one,
    a_replay_equals_its_member,
    a_changed_function_gives_a_new_program_and_a_refused_folder,
)


@pytest.mark.parametrize(
    "case",
    [*CASES[: len(QUICK)], *(pytest.param(case, marks=pytest.mark.slow) for case in CASES[len(QUICK) :])],
    ids=str,
)
def test_the_relations_hold(case, tmp_path, subtests):
    trial = Trial(case, tmp_path)
    with ExitStack() as contexts:
        for feature in case.features:
            contexts.enter_context(feature.context())
        for relation in RELATIONS:
            with subtests.test(relation.__name__):
                relation(trial)
