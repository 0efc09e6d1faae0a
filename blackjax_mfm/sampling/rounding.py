"""By how much the float type, or noise, blurs the log density at typical points."""

import numpy as np

from blackjax_mfm.base import HostArray
from blackjax_mfm.problem import Evaluator, Space, constrain_all

_NUDGE = 0.1  # in conditional standard deviations: the trapezoid rule is then all but exact
_LARGEST_CHANGE = 0.2  # of the log density, that a nudge may predict
_LARGEST_ERROR = 0.3  # that one point may count for
_NOTABLE = 0.01  # a smaller error is not worth telling from a jump
_SHORTENINGS = (4, 16, 64, 256)  # of the nudge, until it seldom crosses a jump
_RESOLVED = 0.1  # the share of a predicted change by which a smooth density may miss it
_MEDIAN_SCORE = 0.7  # the median size of a standard normal's score
_FINE = 1e-4  # floats this share of an sd apart resolve all but the thinnest sheet
_MEAN_ROUNDING = 0.25  # of the spacing between floats


def rounding_error(
    rng: np.random.Generator, evaluate: Evaluator, points: HostArray
) -> tuple[float, bool]:
    """Also whether it is the density's own noise, which no wider float type would remove."""
    values, raw_gradients = evaluate.raw(points)
    gradients = np.where(np.isfinite(raw_gradients), raw_gradients, 0)
    widths = _MEDIAN_SCORE / np.median(np.abs(gradients), axis=0)
    widths = np.fmin(widths, points.std(axis=0) + np.abs(np.spacing(points)).max(axis=0))
    from_value = np.median(np.abs(np.spacing(values.astype(points.dtype))))
    from_position = _coarseness(evaluate.density.space, points, widths) * _MEAN_ROUNDING

    # Cancellation inside the density shows only as noise about the trapezoid rule.
    def errors_and_changes(nudge: HostArray) -> tuple[HostArray, HostArray]:
        nearby = (points + nudge).astype(points.dtype)
        nearby_values, nearby_gradients = evaluate.raw(nearby)
        slopes = (raw_gradients + nearby_gradients) / 2
        predicted = ((nearby.astype(float) - points) * slopes).sum(axis=1)
        errors = np.abs(nearby_values - values - predicted)
        # Without a finite gradient there is no prediction, and so no evidence of noise.
        return np.where(np.isfinite(errors), errors, 0), np.abs(np.nan_to_num(predicted))

    nudge = _NUDGE * widths * rng.normal(size=points.shape) / np.sqrt(points.shape[1])
    change = np.linalg.norm(nudge * gradients, axis=1, keepdims=True)
    nudge /= np.maximum(1, change / _LARGEST_CHANGE)
    from_noise = errors_and_changes(nudge)[0].clip(max=_LARGEST_ERROR).mean()
    # Between true jumps a density follows its gradient. Between steps of rounding it does not.
    for shortening in _SHORTENINGS if from_noise > _NOTABLE else ():
        error, change = map(np.median, errors_and_changes(nudge / shortening))
        if error <= _RESOLVED * change:
            from_noise = error
            break
    # In float32, cancellation looks like noise too. Python code is always given float64.
    is_wide = points.dtype == float or evaluate.has_dear_gradients
    # Noise fakes steep slopes, so the positions are held against their whole spread.
    is_resolved = _coarseness(evaluate.density.space, points, points.std(axis=0)) < _FINE
    # They also shorten the nudge, until it may not reach the next float.
    jitter = np.median(errors_and_changes(np.spacing(points))[0]) if is_wide else 0
    is_noisy = is_wide and is_resolved and max(from_noise, jitter) > max(from_value, _NOTABLE)
    return float(max(from_value, from_position, from_noise)), bool(is_noisy)


def _coarseness(space: Space, points: HostArray, widths: HostArray) -> float:
    """The spacing of floats in `widths`, for the worst coordinate or the user's own parameter."""
    coarseness = np.median(np.abs(np.spacing(points)), axis=0) / widths
    if space.bounds is not None:
        flat, moved = (constrain_all(space, x)[0] for x in (points, points + widths))
        spacings = np.abs(np.spacing(flat))
        shares = spacings / np.maximum(np.abs(moved - flat), spacings)
        coarseness = np.fmax(coarseness, np.median(shares, axis=0))
    return float(np.max(coarseness))
