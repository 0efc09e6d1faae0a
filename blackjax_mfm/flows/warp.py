"""A monotone map of each coordinate, for skewed modes in too many dimensions to split."""

from typing import Any

from blackjax_mfm.base import HostModule, Vector, namespace


class Warp(HostModule):
    """Jones and Pewsey's sinh-arcsinh map, about `origin` and in units of `scale`.

    It is the identity at zero `skew` and `log_power`. Methods take one point or rows of points, in
    JAX or in NumPy.
    """

    origin: Vector
    scale: Vector
    skew: Vector
    log_power: Vector

    def outward(self, y: Any) -> tuple[Any, Any]:
        """`x`, and the log-determinant of this map."""
        xp = namespace(self.origin, y)
        angle = (xp.arcsinh((y - self.origin) / self.scale) + self.skew) * xp.exp(-self.log_power)
        x = self.origin + self.scale * xp.sinh(angle)
        return x, -self.inward(x)[1]

    def inward(self, x: Any) -> tuple[Any, Any]:
        y, log_slopes = self.by_coordinate(x)
        return y, log_slopes.sum(axis=-1)

    def inward_score(self, x: Any, score: Any) -> Any:
        """The score of `y`, Jacobian included, from that of `x`."""
        xp, (y, log_slopes) = namespace(self.origin, x), self.by_coordinate(x)
        before, after = (x - self.origin) / self.scale, (y - self.origin) / self.scale
        outer = after / (1 + after**2) - xp.exp(-log_slopes) * before / (1 + before**2)
        return score * xp.exp(-log_slopes) - outer / self.scale

    def by_coordinate(self, x: Any) -> tuple[Any, Any]:
        """`y`, and the log slope of each of its coordinates."""
        xp, before = namespace(self.origin, x), (x - self.origin) / self.scale
        after = xp.sinh(xp.exp(self.log_power) * xp.arcsinh(before) - self.skew)
        log_slopes = self.log_power + xp.log((1 + after**2) / (1 + before**2)) / 2
        return self.origin + self.scale * after, log_slopes
