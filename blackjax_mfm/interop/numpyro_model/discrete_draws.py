"""Exact joint draws of enumerated sites, given the continuous ones.

Add a tilt to the log probability of each state. The gradient of the summed density in the tilts
is then every state's marginal probability, and a steep tilt holds a state fixed. So each round
draws some elements that are independent given the earlier ones, and holds them. NumPyro's
`infer_discrete` would do, but it fails on a chain written with `scan`.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray
from numpyro.handlers import substitute
from numpyro.infer.util import potential_energy
from numpyro.primitives import Messenger

from blackjax_mfm.base import HostArray
from blackjax_mfm.interop.numpyro_model.angles import with_angles
from blackjax_mfm.interop.numpyro_model.enumeration import marginal_density
from blackjax_mfm.interop.numpyro_model.handlers import set_log_prob
from blackjax_mfm.interop.numpyro_model.sites import UNROLLED, Model, Site, Trace, discrete
from blackjax_mfm.interop.translation import Variables
from blackjax_mfm.problem import map_rows

HOLD = 60.0  # exp(-60) is never drawn, and does not underflow in float32 as exp(-88) would
FLOOR = -1e30  # stands for -inf, whose sums have NaN gradients
CHECKED_DRAWS = 16  # a wrong sum shows at nearly every state, so a few are plenty
ROUNDING = 256  # in units of the last place: a long sum, taken in two orders
NEGLIGIBLE = 1e-3  # in log density: below the evidence's usual error


def discrete_sampler(
    key: PRNGKeyArray, model: Model, trace: Trace, example: Variables
) -> Callable[[PRNGKeyArray, Variables], Variables]:
    """`example` is a position of finite density, with nothing special about its values."""
    if not (sites := discrete(trace)):
        return lambda key, position: {}
    layout = _Layout(model)
    jax.eval_shape(marginal_density(layout, trace), example)
    if layout.is_reversed and (chained := [name for name in sites if name in layout.unrolled]):
        raise ValueError(
            f"site {chained[0]!r} is discrete, and NumPyro sums it wrongly in a scan with "
            "reverse=True. Reverse the scan's inputs instead."
        )
    rounds, num_rounds = _rounds(sites, layout.unrolled)
    shapes = {
        name: (*site["value"].shape, len(site["fn"].enumerate_support(expand=False)))
        for name, site in sites.items()
    }

    def density(tilts: Variables, position: Variables) -> Any:
        return marginal_density(_Tilted(model, tilts, layout.unrolled), trace)(position)

    def draw(key: PRNGKeyArray, position: Variables) -> Variables:
        def one_round(i: Any, tilts: Variables) -> Variables:
            keys = jax.random.split(jax.random.fold_in(key, i), len(sites))
            marginals, held = jax.grad(density)(tilts, position), {}
            for site_key, (name, chances) in zip(keys, marginals.items(), strict=True):
                chances = eqx.error_if(
                    chances, jnp.isnan(chances), f"site {name!r} has NaN probabilities; use float64"
                )
                state = jax.random.categorical(site_key, jnp.log(jnp.maximum(chances, 0)))
                tilt = _holding(state, chances.shape[-1])
                held[name] = jnp.where((rounds[name] == i)[..., None], tilt, tilts[name])
            return held

        tilts = jax.lax.fori_loop(
            0, num_rounds, one_round, {k: jnp.zeros(shapes[k]) for k in sites}
        )
        return {k: tilts[k].argmax(axis=-1).astype(s["value"].dtype) for k, s in sites.items()}

    def both_ways(key: PRNGKeyArray) -> tuple[Any, Any]:
        states = draw(key, example)
        held = density({name: _holding(states[name], shapes[name][-1]) for name in sites}, example)
        given, rest = with_angles(substitute(model, states), trace, example)
        return held, -potential_energy(given, (), {}, rest)

    _check_sum(sites, *map_rows(both_ways, jax.random.split(key, CHECKED_DRAWS)))
    return draw


def _holding(state: Any, size: int) -> Any:
    return HOLD * (jax.nn.one_hot(state, size) - 1)


def _check_sum(sites: Trace, held: Any, direct: Any) -> None:
    """With every state held, the sum has one term, which a plain run of the model also gives."""
    if not np.allclose(held, direct, rtol=ROUNDING * jnp.finfo(held.dtype).eps, atol=NEGLIGIBLE):
        raise ValueError(
            f"NumPyro's sum over the discrete sites {', '.join(map(repr, sites))} is not this "
            "model's density. That happens if the model reduces or reshapes a discrete value, or "
            "if a scan uses an outside discrete site that its transitions do not depend on. "
            "Marginalise that site with numpyro.factor and a logsumexp over its values."
        )


def _rounds(sites: Trace, unrolled: dict[str, int]) -> tuple[dict[str, HostArray], int]:
    """The round in which each element is drawn.

    A plate's members are independent given the sites outside it, so those go first. The two sides
    of a chain are independent given a block as long as its memory, so a chain is halved repeatedly.
    """
    ranks = {}
    for index, (name, site) in enumerate(sites.items()):
        depth = len(site["cond_indep_stack"])
        ranks[name] = [(depth, -np.inf, 0, index)]
        if name in unrolled:
            steps = (divmod(t, max(unrolled[name], 1)) for t in range(len(site["value"])))
            # By the largest power of two that divides the block's number, counted from 1.
            ranks[name] = [(depth, -((b + 1) & ~b), offset, index) for b, offset in steps]
    order = {rank: i for i, rank in enumerate(sorted(set().union(*ranks.values())))}
    return {
        name: np.reshape([order[r] for r in ranks[name]], (-1, *[1] * ndim)[:ndim])
        for name, ndim in ((name, site["value"].ndim) for name, site in sites.items())
    }, len(order)


class _Layout(Messenger):
    """Records the sites that are inside a `scan`, and how many of its steps are unrolled."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.unrolled: dict[str, int] = {}
        self.is_reversed = False

    def process_message(self, site: Site) -> None:
        if site["type"] == "control_flow" and "history" in site["kwargs"]:
            self.is_reversed |= site["args"][-1]
        elif site["type"] == "sample":
            axes = site["infer"].get("dim_to_name", {}).values()
            steps_back = site["name"].count(UNROLLED)
            if steps_back or any(axis.startswith("_time") for axis in axes):
                self.unrolled.setdefault(site["name"].replace(UNROLLED, ""), steps_back)


class _Tilted(Messenger):
    """Adds `tilts[name][..., state]` to the log probability of each state."""

    def __init__(self, model: Model, tilts: Variables, unrolled: dict[str, int]) -> None:
        super().__init__(model)
        self.tilts, self.unrolled = tilts, unrolled

    def process_message(self, site: Site) -> None:
        if site["type"] != "sample":
            return
        fn, name = site["fn"], site["name"].replace(UNROLLED, "")

        def log_prob(value: Any, *intermediates: Any) -> Any:
            own = jnp.maximum(fn.log_prob(value, *intermediates), FLOOR)
            if (tilt := self.tilts.get(name)) is None:
                return own
            if steps_back := site["name"].count(UNROLLED):
                tilt = tilt[self.unrolled[name] - steps_back]
            elif name in self.unrolled:  # enumeration's axes come between time and the plates
                between = range(1, own.ndim - tilt.ndim + 2)
                tilt = jnp.expand_dims(tilt[self.unrolled[name] :], tuple(between))
            chosen = (tilt * jax.nn.one_hot(value, tilt.shape[-1])).sum(axis=-1)
            return own + chosen / (1 if site["scale"] is None else site["scale"])

        set_log_prob(site, log_prob)
