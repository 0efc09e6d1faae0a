"""PyMC's priors that do not integrate to one: corrected where possible, and otherwise named."""

from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.distribution import support_point
from scipy.special import betaln

from blackjax_mfm.interop.translation import point_mass_note

# Keyed by the name of the operator's class, since several of these classes are private.
_POINT_MASSES = ("CensoredRV", "_HurdleRV", "DiracDeltaRV")
_UNNORMALISED = {"CARRV": "CAR", "ICARRV": "ICAR"}


def correction(variable: Any) -> float:
    """What to add to PyMC's log density. It is measured, so a mended PyMC gets zero."""
    kind, inputs = _kind(variable), variable.owner.inputs
    if kind == "LKJCorrRV":
        n, eta = (x.eval().item() for x in inputs[-2:])
        unit = pm.LKJCorr.dist(n=n, eta=eta)
        # A value is the correlations, or from PyMC 6 their Cholesky factor: the Jacobian is one.
        at_identity = pm.logp(unit, support_point(unit))
    elif kind == "_LKJCholeskyCovRV":
        n, eta = (x.eval().item() for x in inputs[-3:-1])
        unit = pm.LKJCholeskyCov.dist(eta, n, pm.Exponential.dist(1.0), compute_corr=False)
        # At the identity every Jacobian is one, and each scale has log density -1.
        at_identity = pm.logp(unit, np.eye(n)[np.tril_indices(n)]) + n
    else:
        return 0.0
    return -_lkj_log_integral(n, eta) - float(at_identity.eval())


def _lkj_log_integral(n: int, eta: float) -> float:
    """Of det(R) ** (eta - 1) over correlation matrices, by their vine of partial correlations."""
    k = np.arange(1, n)
    shape = eta + (n - 1 - k) / 2
    return float((n - k) @ ((2 * shape - 1) * np.log(2) + betaln(shape, shape)))


def constant_notes(model: Any) -> list[str]:
    notes = []
    for variable in model.basic_RVs:
        kinds = _kinds(variable, model)
        if variable in model.free_RVs and kinds.intersection(_POINT_MASSES):
            notes.append(point_mass_note(variable.name))
        notes += [
            f"PyMC leaves the normalising constant out of {title}, so log_evidence is off by "
            f"that of {variable.name!r}. The draws follow PyMC's density."
            for kind, title in _UNNORMALISED.items()
            if kind in kinds
        ]
    return notes


def _kind(variable: Any) -> str:
    return type(variable.owner.op).__name__


def _kinds(variable: Any, model: Any) -> set[str]:
    """The variable's distribution, and those it is made from, such as a mixture's components."""
    parts = [x for x in variable.owner.inputs if x.owner and x not in model.basic_RVs]
    parts = [x for x in parts if isinstance(x.owner.op, pm.logprob.abstract.MeasurableOp)]
    return {_kind(variable)}.union(*(_kinds(part, model) for part in parts))
