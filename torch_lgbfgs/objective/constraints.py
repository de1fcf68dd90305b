"""The simple part of an objective: a box, and an L1 penalty. Each acts on one coordinate at a time.

A kink is a bound, or zero under a penalty. A face is the closed stretch between two kinks, on which the
penalty is linear.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..options import Bounds
from .flat import FlatParameters

Box = tuple[Tensor, Tensor]


def box_of(bounds: Bounds, p: Tensor) -> Box:
    """Return the bounds in the parameter's dtype, rounded inwards, or to the nearest number if none lies between."""
    (nearest, lower), (_, upper) = rounded(bounds[0], p, -math.inf), rounded(bounds[1], p, math.inf)
    is_empty = lower > upper
    return torch.where(is_empty, nearest, lower).expand_as(p), torch.where(is_empty, nearest, upper).expand_as(p)


def rounded(side: float | Tensor | None, p: Tensor, outwards: float) -> tuple[Tensor, Tensor]:
    """The nearest numbers that the parameter can hold, and the nearest that are not further `outwards`."""
    side = outwards if side is None else side
    if isinstance(side, Tensor):
        exact = side.detach().cpu() if side.is_floating_point() else side.cpu().double()
        nearest = exact.to(p.dtype)
        is_outside = nearest < exact if outwards < 0 else nearest > exact
    else:
        nearest = torch.tensor(side, dtype=torch.promote_types(p.dtype, torch.float32), device="cpu").to(p.dtype)
        is_outside = torch.tensor((nearest.item() - side) * outwards > 0, device="cpu")
    inner = torch.where(is_outside, nearest.nextafter(nearest.new_tensor(-outwards)), nearest)
    return nearest.to(p.device), inner.to(p.device)


class Constraints(NamedTuple):
    lower: Tensor  # (d,), and infinite where there is none
    upper: Tensor
    l1: Tensor | None  # (d,)

    @classmethod
    def of(cls, flat: FlatParameters, boxes: Sequence[Box | None], l1: Sequence[float]) -> "Constraints":
        """Build the constraints from one box and one L1 penalty for each parameter."""
        lower, upper = (
            torch.cat(
                [
                    flat.zeros(n) + none if box is None else box[side].flatten().to(flat.zeros(0))
                    for box, n in zip(boxes, flat.sizes, strict=True)
                ]
            )
            for side, none in enumerate((-math.inf, math.inf))
        )
        return cls(lower, upper, flat.zeros() + flat.per_coordinate(l1) if any(l1) else None)

    def select(self, index: Tensor) -> "Constraints":
        return Constraints(self.lower[index], self.upper[index], None if self.l1 is None else self.l1[index])

    def project(self, x: Tensor) -> Tensor:
        return x.clamp(self.lower, self.upper)

    def penalty(self, x: Tensor, less: Tensor | None = None) -> Tensor:
        """Return the penalty at x, `less` that at another point. The difference is taken before the sum is rounded."""
        if self.l1 is None:
            return x.new_zeros(())
        return torch.dot(self.l1, x.abs() if less is None else x.abs() - less.abs())

    def pull(self, x: Tensor, gradient: Tensor) -> Tensor:
        """The penalty's subgradient that is nearest to −gradient."""
        if self.l1 is None:
            return torch.zeros_like(x)
        return torch.where(x == 0, gradient.clamp(-self.l1, self.l1).neg_(), self.l1.copysign(x))

    def subgradient(self, x: Tensor, gradient: Tensor) -> Tensor:
        """Return the objective's smallest subgradient, which is 0 where a kink holds the coordinate."""
        if self.l1 is not None:
            gradient = gradient + self.pull(x, gradient)
        return gradient.masked_fill(x == torch.where(gradient.signbit(), self.upper, self.lower), 0)

    def on_kink(self, x: Tensor) -> Tensor:
        on_bound = (x == self.lower) | (x == self.upper)
        return on_bound if self.l1 is None else on_bound | ((x == 0) & (self.l1 > 0))

    def pinned(self, x: Tensor, gradient: Tensor, subgradient: Tensor) -> Tensor:
        """The coordinates that a kink holds."""
        return subgradient != gradient if self.l1 is None else self.on_kink(x) & (subgradient == 0)

    def face(self, x: Tensor, subgradient: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        """Return the bounds of the face that descent from x enters, and the penalty's gradient on that face."""
        if self.l1 is None:
            return self.lower, self.upper, None
        slope = self.l1 * torch.where(x == 0, -subgradient, x).sign_()
        lower = torch.where(slope > 0, self.lower.clamp_min(0), self.lower)
        return lower, torch.where(slope < 0, self.upper.clamp_max(0), self.upper), slope
