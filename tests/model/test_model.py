import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import jaxfield as jf

GROWTH_RATES = {"A": "115.849545", "B": "137.825855", "C": "175.053350", "D": "189.019047"}
GROWTH_RATES |= {"E": "-3.461481", "F": "-0.00040595", "G": "0.01515808"}
ASYMMETRIC = np.random.default_rng(0).normal(0, 20, (7, 7))
FIELDS = [
    jf.Field.ring(b1=2, d2=7, sites=31, pair=jf.EIPair(s_ee=1.4), name='=odd "name" δ'),
    jf.Field.ring(kernel=lambda x: 30 / x, sites=12),
    jf.Field.torus("B", shape=(5, 8)),
    jf.Field.torus(kernel=lambda x: np.cos(x), shape=6),
    jf.Field.from_matrix(ASYMMETRIC),
    jf.Field.random(30, seed=3),
]


@pytest.mark.parametrize(("coupler", "printed"), GROWTH_RATES.items())
def test_growth_rates_to_every_digit(coupler, printed):
    assert f"{jf.Field.ring(coupler).growth_rate:.{len(printed.split('.')[1])}f}" == printed


def test_the_papers_pair():
    pair = jf.EIPair()
    assert_allclose([pair.damping, pair.angular_frequency], [8.333333, 437.718200], atol=1e-6)
    assert_allclose(pair.noise_matrix, [[-9.138299, 1.199402], [0, 3]], atol=1e-6)


def test_the_normal_form_is_the_pair_in_another_basis():
    pair = jf.EIPair(tau_e=0.004, s_ee=1.2, s_ii=0.3, sigma_i=5)
    drift = np.array([[0.2 / 0.004, -1 / 0.004], [4 / 0.006, -1.3 / 0.006]])
    normal = np.array([[-pair.damping, pair.angular_frequency], [-pair.angular_frequency, -pair.damping]])
    assert_allclose(drift @ pair.basis, pair.basis @ normal, atol=1e-8)
    assert_allclose(pair.basis @ pair.noise_matrix, np.diag([12 / 0.004, 5 / 0.006]), atol=1e-9)
    assert_allclose(pair.voltages(5, np.arctan2(4, 3)), pair.basis @ [3, 4])


@pytest.mark.parametrize("field", FIELDS, ids=repr)
def test_growth_rate_is_that_of_the_whole_linear_system(field):
    damping, omega = field.pair.damping, field.pair.angular_frequency
    system = np.kron(field.matrix, np.eye(2)) + np.kron(
        np.eye(field.sites), [[-damping, omega], [-omega, -damping]]
    )
    assert field.growth_rate == pytest.approx(np.linalg.eigvals(system).real.max())
    assert field.delta_for(-2) == pytest.approx(field.growth_rate + 2)


@pytest.mark.parametrize("field", FIELDS, ids=repr)
def test_a_field_survives_as_text(field):
    again = jf.Field.from_json(field.to_json())
    assert again == field
    assert hash(again) == hash(field)
    assert_array_equal(again.matrix, field.matrix)


def test_a_torus_couples_by_distance_across_its_edges():
    matrix = jf.Field.torus(kernel=lambda x: x, shape=(5, 8)).matrix.reshape(5, 8, 5, 8)
    assert matrix[0, 0, 4, 6] == pytest.approx(np.hypot(1, 2))
    assert matrix[1, 7, 3, 3] == pytest.approx(np.hypot(2, 4))
    assert matrix[2, 2, 2, 2] == 0


def test_a_users_kernel_can_rebuild_a_coupler():
    field = jf.Field.ring(
        kernel=lambda x: 2.6 * np.exp(-((x / 5) ** 2)) - np.exp(-((x / 19.1) ** 2)), strength=8
    )
    assert_allclose(field.matrix, jf.Field.ring("A").matrix)


def test_a_matrix_keeps_its_diagonal_and_is_copied():
    matrix = 20 * np.eye(4)
    field = jf.Field.from_matrix(matrix)
    matrix[:] = 0
    assert field.growth_rate == pytest.approx(20 - field.pair.damping)
    assert jf.Field.from_matrix(sparse.eye(4) * 20) == field


def test_a_random_network_is_balanced_and_keeps_dales_law():
    matrix = jf.Field.random(400, strength=50).matrix
    assert_allclose(matrix.sum(1), 0, atol=1e-10)
    assert (matrix[:, :320] >= 0).all()
    assert (matrix[:, 320:] <= 0).all()
    assert np.quantile(np.abs(np.linalg.eigvals(matrix)), 0.98) == pytest.approx(50, rel=0.1)


def test_gates():
    amplitude = jnp.array([0.0, 99.0, 100.0, 101.0])
    assert_array_equal(jf.no_inhibition(amplitude), [0, 0, 0, 0])
    assert_array_equal(jf.static(amplitude), [1, 1, 1, 1])
    assert_array_equal(jf.binary(amplitude, 100), [0, 0, 0, 1])
    assert_allclose(jf.saturation(amplitude, 100), [1 / 101, 1 / 2, 1, 1], rtol=1e-6)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: jf.EIPair(s_ie=0.1), "does not oscillate"),
        (lambda: jf.EIPair(tau_e=0), "tau_e must be above 0"),
        (lambda: jf.Field.ring("H"), "Unknown coupler 'H'"),
        (lambda: jf.Field.ring("A", b1=2), "not both"),
        (lambda: jf.Field.ring(b1=2), "both b1 and d2"),
        (lambda: jf.Field.ring(b1=np.nan, d2=3), "b1 must be finite"),
        (lambda: jf.Field.ring("A", sites=2.5), "sites must be a whole number"),
        (lambda: jf.Field.ring("A", kernel=np.cos), "coupler has no effect"),
        (lambda: jf.Field.ring(kernel=lambda x: 1 if x < 3 else 0), "np.where"),
        (lambda: jf.Field.ring(kernel=lambda x: np.where(x == 4, np.inf, 0)), "inf at distance 4"),
        (lambda: jf.Field.torus("B", shape=(2000, 2000)), "at most 1,048,576 sites"),
        (lambda: jf.Field.from_matrix([[1, 2], [3]]), "ragged"),
        (lambda: jf.Field.from_matrix(np.ones((3, 4))), "3 rows and 4 columns"),
        (lambda: jf.Field.from_matrix([[1, 2], [np.nan, 4]]), "nan in row 2, column 1"),
        (lambda: jf.Field.from_matrix(np.ma.masked_equal(np.eye(3), 1)), "row 1, column 1"),
        (lambda: jf.Field.from_matrix(np.eye(3) * 1j), "real numbers"),
        (lambda: jf.Field.from_matrix("weights.csv"), "read_matrix"),
        (lambda: jf.Field.from_matrix(sparse.eye(10**5)), "limit is 4,096"),
        (lambda: jf.Field.random(excitatory_fraction=1), "excitatory_fraction"),
    ],
)
def test_bad_models_are_refused(make, words):
    with pytest.raises(jf.InputError, match=words):
        make()


def test_replace_gives_the_field_that_would_have_been_made():
    changed = jf.Field.ring("A").replace(d2=10, sites=60, s_ee=1.4, noise=0.5)
    pair = jf.EIPair(s_ee=1.4, sigma_e=6, sigma_i=6)
    assert_array_equal(changed.matrix, jf.Field.ring(b1=2.6, d2=10, sites=60).matrix)
    assert changed.pair == pair
    assert changed.name == "A d2=10 sites=60 s_ee=1.4 sigma_e=6 sigma_i=6"
    assert changed.replace(d2=12).name.count("d2") == 1


@pytest.mark.parametrize("field", FIELDS, ids=repr)
def test_every_field_has_a_strength_that_scales_it(field):
    once, thrice = (jf.Field.from_json(field.to_json()).replace(strength=each) for each in (1, 3))
    assert_allclose(thrice.matrix, 3 * once.matrix, atol=1e-12)
    assert_allclose(jf.Field.from_json(thrice.to_json()).replace(strength=1).matrix, once.matrix, atol=1e-12)


def test_replace_refuses_a_parameter_that_the_field_lacks():
    with pytest.raises(jf.InputError, match="has no parameter 'd2'"):
        jf.Field.random().replace(d2=3)


@pytest.mark.parametrize(
    "call",
    [
        jf.sample_entropy,
        jf.spatial_order,
        jf.phase_synchrony,
        jf.Field.from_matrix,
        lambda values: jf.sample_entropy(list(values)),
        lambda values: jf.Field.ring(kernel=lambda x: np.ma.masked_greater(x, 3)),
        lambda values: jf.Field.ring("A", strength=values[1, 1]),
    ],
)
def test_masked_entries_are_refused(call):
    with pytest.raises(jf.InputError, match=r"masked entries|got a masked entry in row 2"):
        call(np.ma.masked_equal(np.arange(25.0).reshape(5, 5), 6))


def test_a_shift_keeps_the_detuning_and_comes_after_the_scale():
    plain, hertz = jf.Field.ring("A", sites=4), np.array([-1.0, 0.0, 0.5, 2.0])
    varied = plain.replace(detuning=hertz)
    assert varied.replace(detuning_shift=3) == plain.replace(detuning=hertz + 3)
    assert varied.replace(detuning_shift=3, detuning_scale=2) == plain.replace(detuning=2 * hertz + 3)
    assert varied.replace(detuning_shift=0) == varied
    assert varied.replace(detuning=3) == plain.replace(detuning=3) == plain.replace(detuning_shift=3)
