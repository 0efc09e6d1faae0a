"""The paper's measures, on raw draws of a flow."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray

import blackjax_mfm as bm

# As in the paper; elsewhere 12,800.
_KSD_DRAWS = {"allen-cahn": 1024, "cox": 128}


class _Unweighed(eqx.Module):
    field: Any

    def dynamics(self) -> Any:
        return lambda time, x: (self.field(time, x), 0 * time)


def measure(
    key: PRNGKeyArray,
    name: str,
    target: bm.targets.Target,
    flow: bm.Flow,
    draws: int = 12_800,
    weigh: bool = True,
) -> dict[str, Any]:
    """Without `weigh` there is no flow ESS, which spares a costly divergence."""
    if not weigh:
        flow = dataclasses.replace(flow, fields=tuple(map(_Unweighed, flow.fields)))
    reference_key, exact_key = jax.random.split(key)
    references = jax.random.normal(reference_key, (draws, target.dim))
    forward = eqx.filter_jit(lambda flow, z: jax.lax.map(flow.forward, z, batch_size=128))
    x, log_dets = forward(flow, references)
    values = np.asarray(jax.jit(jax.vmap(target.logdensity_fn))(x), float)
    log_weights = values + log_dets + np.square(references).sum(axis=1) / 2
    solved = np.isfinite(log_weights)
    x = np.asarray(x)[solved]
    stein = bm.diagnostics.ksd(target.logdensity_fn, x[: _KSD_DRAWS.get(name)])
    exact = target.sample(exact_key, draws) if target.dim == 2 and target.sample else None
    return {
        "flow_draws": draws,
        "failed_draws": int((~solved).sum()),
        "flow_ess": bm.diagnostics.effective_fraction(log_weights) if weigh else None,
        "mean_logdensity": values[solved].mean(),
        "ksd_u": stein.u,
        "ksd_v": stein.v,
        "mmd": None if exact is None else bm.diagnostics.mmd(x, exact),
    }
