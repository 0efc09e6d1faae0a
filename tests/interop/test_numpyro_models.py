import itertools
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro import deterministic, plate, sample
from numpyro import distributions as dist
from numpyro.contrib.control_flow import scan
from scipy import stats
from scipy.special import logsumexp
from support import z_scores

from blackjax_mfm.interop.numpyro_model.translate import translate

KEY = jax.random.key(0)
KEYS = jax.random.split(KEY, 8000)

pytestmark = pytest.mark.usefixtures("x64")


def values_at(model, position):
    return jax.jit(jax.vmap(lambda key: model.postprocess(key, position)))(KEYS)


def assert_means(values, exact):
    assert np.abs(z_scores(values, exact)).max() < 4.5


@pytest.mark.slow
def test_a_support_follows_the_site_it_depends_on():
    def model():
        a = sample("a", dist.LogNormal())
        sample("x", dist.Uniform(0, a).expand([2]).to_event(1))
        sample("y", dist.TruncatedNormal(high=a))

    model = translate(KEY, model)
    prior = model.prior()
    values = jax.jit(jax.vmap(lambda key: model.postprocess(key, prior.sample_fn(key))))(KEYS)
    assert_means(values["x"], np.exp(0.5) / 2)
    assert (values["x"].max(axis=1) < values["a"]).all() and (values["y"] < values["a"]).all()


def test_a_parameter_out_of_range_has_zero_density_unless_it_is_masked():
    def model():
        rates = sample("m", dist.Normal().expand([3]).to_event(1))
        with plate("n", 3), numpyro.handlers.mask(mask=np.array([True, True, False])):
            sample("y", dist.Poisson(rates), obs=np.array([0, 0, 0]))

    logdensity_fn = jax.jit(translate(KEY, model).logdensity_fn)
    assert logdensity_fn({"m": np.array([1.0, -1, 1])}) == -np.inf
    exact = 3 * stats.norm.logpdf(1) - 2
    np.testing.assert_allclose(logdensity_fn({"m": np.array([1.0, 1, -1])}), exact)


def test_parameters_and_data_are_checked_inside_a_scan():
    def model():
        m, a = sample("m", dist.Normal()), sample("a", dist.Normal())

        def step(carry, y):
            sample("count", dist.Poisson(m), obs=0)
            sample("y", dist.Uniform(0, a), obs=y)
            return carry, None

        scan(step, 0.0, jnp.array([0.5, 1.0]))

    positions = {"m": np.array([1.0, -1, 1]), "a": np.array([2.0, 2, 0.7])}
    values = jax.jit(jax.vmap(translate(KEY, model).logdensity_fn))(positions)
    exact = stats.norm.logpdf([1, 2]).sum() - 2 - 2 * np.log(2)
    np.testing.assert_allclose(values, [exact, -np.inf, -np.inf])


def test_a_constant_out_of_range_is_an_error():
    with pytest.raises(ValueError, match="invalid scale"):
        translate(KEY, lambda: sample("x", dist.Normal(0, -1.0)))


def test_the_start_needs_no_reverse_derivative():
    def model():
        x = sample("x", dist.Normal())
        numpyro.factor("f", -jax.lax.while_loop(lambda v: v > 1, lambda v: v / 2, x**2))

    assert set(translate(KEY, model).start) == {"x"}


def assert_joint(states, log_joint, num_sites):
    """Every joint state of `num_sites` binary sites has its exact frequency."""
    table = np.array(list(itertools.product([0, 1], repeat=num_sites)))
    exact = np.array([log_joint(row) for row in table])
    counts = (np.asarray(states)[:, None] == table).all(axis=-1).sum(axis=0)
    expected = len(states) * np.exp(exact - logsumexp(exact))
    assert stats.chisquare(counts, expected).pvalue > 1e-5
    return logsumexp(exact)


@pytest.mark.slow
def test_discrete_sites_are_summed_out_and_drawn_jointly():
    data, chance = np.array([0.1, 1.2]), np.array([0.2, 0.7])

    def model():
        m = sample("m", dist.Normal())
        g = sample("g", dist.Bernoulli(0.4))
        h = sample("h", dist.Bernoulli(jnp.asarray(chance)[g]))
        with plate("n", 2):
            z = sample("z", dist.Bernoulli(jnp.asarray(chance)[h]))
            sample("y", dist.Normal(deterministic("mean", m * z)), obs=data)

    def log_joint(state):
        g, h, *z = state
        prior = stats.bernoulli.logpmf(state, [0.4, chance[g], chance[h], chance[h]]).sum()
        return prior + stats.norm.logpdf([0.8, *(data - 0.8 * np.array(z))]).sum()

    model, position = translate(KEY, model), {"m": np.array(0.8)}
    values = values_at(model, position)
    total = assert_joint(np.c_[values["g"], values["h"], values["z"]], log_joint, 4)
    np.testing.assert_allclose(jax.jit(model.logdensity_fn)(position), total)
    np.testing.assert_allclose(values["mean"], 0.8 * values["z"])
    np.testing.assert_allclose(
        jax.jit(model.prior().logdensity_fn)(position), stats.norm.logpdf(0.8)
    )
    pointwise = jax.vmap(lambda v: model.log_likelihood(position, v))(values)
    np.testing.assert_allclose(pointwise["y"], stats.norm.logpdf(data, values["mean"]))


def markov_model(data, chance, history=1, reverse=False):
    """Each state depends on the one `history` steps back."""

    def model():
        m = sample("m", dist.Normal())

        def step(past, y):
            z = sample("z", dist.Bernoulli(jnp.asarray(chance)[past[0]]))
            sample("y", dist.Normal(m * z), obs=y)
            return (*past[1:], z), None

        scan(step, (0,) * history, jnp.asarray(data), history=history, reverse=reverse)

    return model


@pytest.mark.parametrize("history", [1, 2])
@pytest.mark.slow
def test_a_hidden_markov_chain_is_drawn_jointly(history):
    data, chance = np.array([0.1, 1.2, 0.4, -0.3, 0.9, 0.5]), np.array([0.3, 0.7])

    def log_joint(z):
        prior = stats.bernoulli.logpmf(z, chance[[0] * history + [*z[:-history]]]).sum()
        return prior + stats.norm.logpdf([0.8, *(data - 0.8 * z)]).sum()

    model, position = translate(KEY, markov_model(data, chance, history)), {"m": np.array(0.8)}
    total = assert_joint(values_at(model, position)["z"], log_joint, 6)
    np.testing.assert_allclose(jax.jit(model.logdensity_fn)(position), total)
    np.testing.assert_allclose(
        jax.jit(model.prior().logdensity_fn)(position), stats.norm.logpdf(0.8)
    )


@pytest.mark.slow
def test_chains_in_a_plate_under_a_shared_switch_are_drawn_jointly_in_float32():
    data, chance = np.array([[0.1, 1.2], [0.4, -0.3], [0.9, 0.5]]), np.array([0.3, 0.7])

    def model():
        m = sample("m", dist.Normal())
        g = sample("g", dist.Bernoulli(0.4))

        def step(previous, y):
            with plate("n", 2):
                z = sample("z", dist.Bernoulli(jnp.asarray(chance)[previous ^ g]))
                sample("y", dist.Normal(m * z * (1 - 2 * g)), obs=y)
            return z, None

        scan(step, jnp.zeros(2, int), jnp.asarray(data))

    def log_joint(state):
        g, z = state[0], state[1:].reshape(3, 2)
        prior = stats.bernoulli.logpmf(state, [0.4, *chance[np.r_[0, 0, z[:-1].ravel()] ^ g]]).sum()
        return prior + stats.norm.logpdf(data, 0.3 * z * (1 - 2 * g)).sum()

    with jax.enable_x64(False):
        values = values_at(translate(KEY, model), {"m": np.float32(0.3)})
    assert_joint(np.c_[values["g"], values["z"].reshape(-1, 6)], log_joint, 7)


def switch_outside_a_chain():
    m, g = sample("m", dist.Normal()), sample("g", dist.Bernoulli(0.4))

    def step(previous, y):
        z = sample("z", dist.Bernoulli(0.3 + 0.4 * previous))
        sample("y", dist.Normal(m * z + g), obs=y)
        return z, None

    scan(step, 0, jnp.array([0.1, 1.2, 0.4]))


def reduced_value():
    m, z = sample("m", dist.Normal()), sample("z", dist.Bernoulli(0.4))
    sample("y", dist.Normal(m + z.sum()), obs=2.0)


@pytest.mark.parametrize(
    "model", [pytest.param(switch_outside_a_chain, marks=pytest.mark.slow), reduced_value]
)
def test_a_wrong_enumeration_is_refused(model):
    with pytest.raises(ValueError, match="sum over the discrete sites .*'z' is not this model's"):
        translate(KEY, model)


def test_a_reversed_chain_is_refused():
    with pytest.raises(ValueError, match="'z' is discrete.*reverse"):
        translate(KEY, markov_model(np.zeros(4), np.array([0.3, 0.7]), reverse=True))


def test_impossible_states_are_never_drawn():
    def model():
        x = sample("x", dist.Normal())
        z = sample("z", dist.Categorical(np.full(3, 1 / 3)))
        with plate("n", 2):
            sample("w", dist.Bernoulli(0.5 + 0 * z))
            sample("y", dist.Uniform(x, x + jnp.array([0.5, 2.0, 4.0])[z]), obs=1.0)

    values = values_at(translate(KEY, model), {"x": np.array(0.0)})
    assert set(np.unique(values["z"])) == {1, 2}
    assert_means(np.c_[values["z"] == 1, values["w"]], [0.8, 0.5, 0.5])


@pytest.mark.parametrize(
    "make",
    [
        lambda: dist.Poisson(3.0),
        lambda: dist.DiscreteUniform(2, 5),
        lambda: dist.Binomial(np.array([2, 3]), 0.5),
    ],
)
def test_other_discrete_sites_are_refused_by_name(make):
    with pytest.raises(ValueError, match="'count' is discrete.*Marginalise it: .*Categorical"):
        translate(KEY, lambda: (sample("x", dist.Normal()), sample("count", make())))


def test_enumeration_without_funsor_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "funsor", None)
    with pytest.raises(ImportError, match=r"funsor: pip install 'blackjax_mfm\[numpyro\]'"):
        translate(KEY, lambda: (sample("x", dist.Normal()), sample("z", dist.Bernoulli(0.5))))


def test_a_plate_names_the_axis_that_follows_it():
    def model():
        w = sample("w", dist.Normal().expand([3]).to_event(1))
        with plate("n", 3):
            x = sample("x", dist.Normal())
            sample("v", dist.Normal().expand([3]).to_event(1))
            deterministic("rows", x[:, None] * w)
            deterministic("columns", w[:, None] * x)
            deterministic("pairs", x[:, None] * w[:2])
            deterministic("unknown", jnp.outer(w, w))

    assert translate(KEY, model).labels["dims"] == {
        "w": ["w_dim_0"],
        "x": ["n"],
        "v": ["n", "v_dim_1"],
        "rows": ["n", "rows_dim_1"],
        "columns": ["columns_dim_0", "n"],
        "pairs": ["n", "pairs_dim_1"],
        "unknown": ["unknown_dim_0", "unknown_dim_1"],
    }


def test_the_prior_has_jacobians_and_no_likelihood_or_factor():
    def model():
        s = sample("s", dist.LogNormal())
        given = sample("given", dist.Normal(0, s), obs=3.0)
        numpyro.factor("pull", -s)
        sample("x", dist.Normal(given))

    model = translate(KEY, model)
    prior = model.prior()
    assert set(model.observed) == {"given"}
    draws = jax.jit(jax.vmap(prior.sample_fn))(KEYS)
    assert_means(np.c_[draws["s"], draws["s"] ** 2, draws["x"]], [0, 1, 3])
    exact = stats.norm.logpdf([0.3, -2]).sum()
    np.testing.assert_allclose(prior.logdensity_fn({"s": 0.3, "x": 1.0}), exact)


@pytest.mark.parametrize(
    "model",
    [
        lambda: sample("x", dist.ImproperUniform(dist.constraints.positive, (), ())),
        lambda: sample("x", dist.Normal().mask(False)),
        numpyro.handlers.scale(lambda: sample("x", dist.Normal()), 2.0),
        lambda: sample("x", dist.Normal(0, sample("s", dist.Normal(1.0)))),
    ],
)
def test_no_prior_where_draws_and_density_differ(model):
    assert translate(KEY, model).prior() is None
