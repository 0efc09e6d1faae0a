"""Variables with PyMC's circular transform, whose density repeats along the line."""

from typing import Any

from pymc.logprob.transforms import CircularTransform


def angles(model: Any) -> dict[str, list[str]]:
    """The value variables that are angles, each with the variable that reports it, if one does."""
    found = {}
    for rv in model.free_RVs:
        *inner, outermost = map(_is_circular, _links(model.rvs_to_transforms[rv]))
        if outermost:
            found[model.rvs_to_values[rv].name] = [rv.name] * all(inner)
    return found


def repetition_notes(model: Any) -> list[str]:
    """Under a further transform, no interval of the value variable is one turn."""
    chains = {rv.name: _links(model.rvs_to_transforms[rv]) for rv in model.free_RVs}
    return [
        f"{name!r} has another transform on top of the circular one, so its density may repeat "
        "without end, and log_evidence be too high. Replace the circular transform with "
        "default_transform=pm.distributions.transforms.Interval(-np.pi, np.pi)."
        for name, links in chains.items()
        if any(map(_is_circular, links)) and not _is_circular(links[-1])
    ]


def _is_circular(transform: Any) -> bool:
    return isinstance(transform, CircularTransform)


def _links(transform: Any) -> list[Any]:
    """From the variable's side to the sampler's."""
    if not hasattr(transform, "transform_list"):
        return [transform]
    return [link for part in transform.transform_list for link in _links(part)]
