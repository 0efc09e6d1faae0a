"""A prior apart from the likelihood: named distributions, or a transform of the unit cube."""
