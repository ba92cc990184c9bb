import numpy as np
import pytest
import xarray as xr
from scipy.special import expit

import jaxfield as jf
from jaxfield.stats import bisection as crossing
from tests.helpers import RUN, without

COMMON = without(RUN, "threshold", "members") | {"delta": 200}
SEARCH = COMMON | {"search": {"threshold": (0.1, 3.3)}}


def searched(p, draws):
    """The bracket for these probabilities, where member m hits a place if draws[place, m] < p."""
    looks, sides = crossing.rule_for_search(len(p) - 1, 256), {}
    search = crossing.bracket_crossing(len(p) - 1)
    places = next(search)
    try:
        while True:
            for place in places:
                successes = (draws[place] < p[place]).cumsum()[np.array(looks.members) - 1]
                low, high = looks.interval(successes, np.array(looks.members))
                signs = (low > 0.5).astype(int) - (high < 0.5)
                sides[place] = int(signs[np.argmax(signs != 0)])
            places = search.send(sides)
    except StopIteration as end:
        return end.value


@pytest.mark.parametrize("shared_noise", [True, False])
@pytest.mark.parametrize("width", [1, -6, 20])
def test_the_interval_covers_a_known_crossing(width, shared_noise):
    random, covered = np.random.default_rng(0), []
    for true in random.uniform(20, 44, 300):
        draws = np.broadcast_to(random.random((1 if shared_noise else 65, 256)), (65, 256))
        bracket = searched(expit((np.arange(65) - true) / width), draws)
        covered.append(bracket.low is not None and bracket.low <= true <= bracket.high)
    assert np.mean(covered) >= 0.95


@pytest.mark.parametrize(
    ("p", "status"),
    [
        (np.ones(65), "above throughout"),
        (np.full(65, 0.5), "undecided"),
        (1.0 * (np.abs(np.arange(65) - 32) < 20), "several crossings"),
    ],
)
def test_other_findings(p, status):
    assert searched(p, np.random.default_rng(0).random((65, 256))).status == status


@pytest.mark.slow
@pytest.mark.optimised
def test_the_interval_agrees_with_a_dense_sweep_at_a_fraction_of_its_cost(computed):
    found = jf.boundary(**SEARCH | {"delta": [160, 200]})
    assert sum(computed) == found["members"].sum() <= found["members"].size * 256 / 5
    dense = jf.sweep(**COMMON | {"delta": [160, 200]}, threshold=found["threshold"], members=256, seed=1)
    first_above = dense["threshold"][(dense["p_bounded_pattern"] >= 0.5).argmax("threshold")]
    assert ((found["boundary_low"] <= first_above) & (first_above <= found["boundary_high"])).all()
    assert ((found["boundary_low"] < found["boundary"]) & (found["boundary"] < found["boundary_high"])).all()
    assert (found["boundary_high"] - found["boundary_low"] < 0.4).all()
    line = jf.plots.probability(dense, boundary=found).containers[0][0]
    np.testing.assert_allclose(line.get_xydata(), np.transpose([[160, 200], found["boundary"]]))


def test_no_crossing_is_said():
    with pytest.warns(UserWarning, match="threshold from 3 to 9.*does not cross 0.5: it is above"):
        found = jf.boundary(**COMMON, search={"threshold": (3, 9)})
    assert np.isnan(found["boundary"])


def test_a_saved_search_is_not_computed_again(tmp_path, computed):
    found = jf.boundary(**SEARCH, out=tmp_path)
    assert found["boundary_low"] < found["boundary"] < found["boundary_high"]
    computed.clear()
    xr.testing.assert_identical(jf.boundary(**SEARCH, out=tmp_path), found)
    xr.testing.assert_identical(jf.load(tmp_path / "boundary.nc"), found)
    assert not computed


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"search": "threshold"}, "one name and its range"),
        ({"search": {"threshold": (2, 2)}}, "two ends"),
        ({"search": {"treshold": (1, 2)}}, "Did you mean 'threshold'"),
        ({"threshold": 2}, "both in search"),
        ({"level": 1}, "between 0 and 1"),
        ({"resolution": 1e-9}, "resolution must"),
        ({"variable": "p_patern"}, "Did you mean 'p_pattern'"),
    ],
)
def test_refusals(change, words):
    with pytest.raises(jf.InputError, match=words):
        jf.boundary(**SEARCH | change)
