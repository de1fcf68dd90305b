"""The record that `covariance` returns."""

import math
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from ..step.opening import Member
from ..trace.covariance.matrices import require_room
from ..trace.rows.layout import Layout
from .inverse import Factored
from .table import lines_of, table


class Covariance:
    """The estimated covariance of fitted parameters, in float64. It prints as a table.

    A parameter that the data leave open has an infinite variance, one that a bound or an L1 penalty holds has NaN, and
    a frozen one has 0. The covariances of the first two are NaN.

    Attributes:
        stderr: the standard errors: a tensor for each parameter, in its shape.
    """

    def __init__(
        self, factored: Factored, variances: Tensor, layout: Layout, members: Sequence[Member], freedom: float
    ) -> None:
        """A member that is fixed has no `lr`. `freedom` is that of the estimate of the noise, if there is one."""
        self._factored, self._variances, self._layout, self._freedom = factored, variances, layout, freedom
        self._fitted = [(each.lr > 0, each.param.numel()) for each in members]
        pieces, self._lines, self.stderr = enumerate(layout.pieces(variances.sqrt())), [], []
        for member in members:
            values = member.param.detach().clone()
            number, errors = next(pieces) if member.lr > 0 else (None, torch.zeros_like(values, dtype=torch.float64))
            self.stderr.append(errors.view(values.shape).to(values.device))
            self._lines.append((member.name, values, self.stderr[-1], layout, number))

    @cached_property
    def matrix(self) -> Tensor:
        """The (d, d) matrix, with the parameters in order, each row by row; or (fits, k, k) for independent fits."""
        layout, variances = self._layout, self._variances
        if layout.shape and not layout.shared:
            return with_variances(self._factored.blocks, variances.view(layout.own, layout.fits).T)
        require_room(sum(size for _, size in self._fitted))
        whole = self._factored.whole() if layout.shape else self._factored.blocks[0]
        order = layout.restored(torch.arange(len(variances), device=variances.device))
        places = torch.cat([torch.full((size,), is_fitted) for is_fitted, size in self._fitted]).to(order.device)
        index = places.nonzero()[:, 0]
        matrix = variances.new_zeros(len(places), len(places))
        matrix[index[:, None], index] = with_variances(whole, variances)[order[:, None], order]
        return matrix

    def __repr__(self) -> str:
        return table([line for each in self._lines for line in lines_of(*each)], self._freedom)


def with_variances(matrices: Tensor, variances: Tensor) -> Tensor:
    unknown = ~variances.isfinite()
    matrices = ((matrices + matrices.mT) / 2).masked_fill_(unknown[..., None] | unknown[..., None, :], math.nan)
    matrices.diagonal(0, -2, -1).copy_(variances)
    return matrices
