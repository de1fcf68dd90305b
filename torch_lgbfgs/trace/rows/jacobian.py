"""Reading the Jacobian of some residuals from their graph, and checking it against a backward pass."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ...memory.jacobian import Jacobian, Layer
from ...objective.attempts import NoCurvature
from ...objective.flat import FEW
from ...objective.objective import Objective
from ...work import Work
from ..passes import BACKWARD, Derivative, Passes, patternless
from .layers import Share, digit_units, groups_in, shares_of, uses_in

MOST_COLUMNS = 128  # parameters outside layers; more cost about as much as a whole Hessian
STACKING = 4  # passes over the factors of a layer, to gather them and to pad them
CHECK_TOLERANCE = 1e-3  # more would pass Jacobians that mislead, and less would refuse those of float32


class JacobianReader:
    """`inputs` stand for the parameters in the graph. Each row is multiplied by its entry of `roots`."""

    def __init__(
        self, objective: Objective, passes: Passes, inputs: Sequence[Tensor], residuals: list[Tensor], roots: Tensor
    ) -> None:
        self._objective, self._passes, self._residuals, self._roots = objective, passes, residuals, roots
        params = objective.flat.params
        self._copies = {id(p): each for p, each in zip(params, inputs, strict=True) if each.requires_grad}
        self._spans = {id(p): objective.flat.offsets[number : number + 2] for number, p in enumerate(params)}

    def read(self) -> Jacobian:
        if self._objective.flat.size <= FEW:
            return self._assemble({}, [p for p in self._objective.flat.params if id(p) in self._copies])
        reached = {leaf: uses for leaf, uses in uses_in(self._residuals).items() if id(leaf) in self._copies}
        layered = {leaf: uses for leaf, uses in reached.items() if uses}
        if any(leaf.dim() == 2 for leaf in layered) and not any(leaf.is_complex() for leaf in reached):
            jacobian = self._assemble(layered, [leaf for leaf in reached if leaf not in layered])
            if self._matches_backward(jacobian, list(reached)):
                return jacobian
            if sum(leaf.numel() for leaf in reached) > MOST_COLUMNS:
                raise NoCurvature("the residuals are not independent rows")
        return self._assemble({}, list(reached))

    def _assemble(self, layered: dict[Tensor, Any], others: list[Tensor]) -> Jacobian:
        """Assemble the Jacobian. A group of one residual gets its whole row, however many points it pools."""
        index = self._positions(others)
        if len(index) > MOST_COLUMNS:
            raise NoCurvature("too many parameters lie outside linear layers")
        groups = self._groups() if layered else []
        singles = [start + group for _, start, group in groups if len(group) == 1]
        groups = [each for each in groups if len(each[2]) > 1]
        self._require_room(len(index), len(singles), sum(1 + len(digit_units(r, group)) for r, _, group in groups))
        row_index = torch.cat([index[:0], *(single.to(index) for single in singles)])
        whole_rows = self._rows(row_index, list(layered))
        columns = self._columns(others, len(index))
        return Jacobian(self._layers(layered, groups), index, columns, row_index, whole_rows, self._passes.budget)

    def _require_room(self, columns: int, rows: int, single_passes: int) -> None:
        """Give up before the first pass, if the budget lacks room for the last."""
        passes, size, count = self._passes, self._objective.flat.size, len(self._roots)
        work = passes.work_of(columns, BACKWARD, count) + passes.work_of(rows, BACKWARD, size)
        passes.budget.require(work + passes.work_of(1, BACKWARD) * single_passes)
        passes.budget.allocate(columns * count + rows * (size + count))

    def _groups(self) -> list[tuple[Tensor, int, Tensor]]:
        """Return each group of entries with its residual, and with the row at which that begins."""
        groups, start = [], 0
        for residual in self._residuals:
            numbers = torch.arange(residual.numel(), device=residual.device).view(residual.shape)
            groups += [(residual, start, group) for group in groups_in(residual, numbers)]
            start += residual.numel()
        return groups

    def _positions(self, leaves: Sequence[Tensor]) -> Tensor:
        spans = [self._spans[id(leaf)] for leaf in leaves] or [[0, 0]]
        return torch.cat([torch.arange(*span, device=self._roots.device) for span in spans])

    def _derivative(self, outputs: Sequence[Tensor], leaves: Sequence[Tensor]) -> Derivative:
        return Derivative(self._passes, outputs, [self._copies[id(leaf)] for leaf in leaves])

    def _columns(self, leaves: list[Tensor], count: int) -> Tensor:
        if not leaves:
            return self._roots.new_zeros(len(self._roots), 0)
        self._objective.products += count
        units = torch.eye(count, dtype=self._roots.dtype, device=self._roots.device)
        return self._derivative(self._residuals, leaves).transposed.rows(units).mul_(self._roots).T

    def _rows(self, index: Tensor, leaves: list[Tensor]) -> Tensor:
        rows = self._roots.new_zeros(len(index), self._objective.flat.size)
        if len(index):
            with torch.enable_grad():
                chosen = torch.cat([residual.flatten().to(rows) for residual in self._residuals])[index]
            rows[:, self._positions(leaves)] = self._derivative([chosen], leaves).rows(self._roots[index].diag())
        return rows

    def _layers(self, layered: dict[Tensor, Any], groups: list[tuple[Tensor, int, Tensor]]) -> list[Layer]:
        uses = [(leaf, use) for leaf, own in layered.items() for use in own]
        shares: dict[Tensor, list[Share]] = {leaf: [] for leaf in layered}
        for residual, start, group in groups:
            for leaf, share in shares_of(self._passes, residual, group, uses):
                shares[leaf].append(share._replace(residuals=share.residuals + start))
        return [self._stacked(leaf, shares.pop(leaf)) for leaf in layered]

    def _stacked(self, leaf: Tensor, shares: list[Share]) -> Layer:
        """Join one parameter's shares. A residual that has fewer terms than others gets zeros."""
        roots, start, count = self._roots, self._spans[id(leaf)][0], len(self._roots)
        if not shares:
            return Layer(start, roots.new_zeros(count, 0, leaf.numel()), roots.new_zeros(count, 0, 1))
        rows = torch.cat([share.residuals for share in shares]).to(roots.device)
        left = torch.cat([share.left for share in shares]).to(roots.device)
        if shares[0].right is None:
            self._passes.budget.allocate(count * left.shape[1])
            summed = roots.new_zeros(count, left.shape[1]).index_add_(0, rows, left.to(roots))
            return Layer(start, summed.mul_(roots[:, None])[:, None], roots.new_ones(count, 1, 1))
        right = torch.cat([share.right for share in shares if share.right is not None]).to(roots.device)
        ordered, order = rows.sort(stable=True)
        term = torch.arange(len(rows), device=rows.device) - torch.searchsorted(ordered, ordered)
        terms = int(term.max()) + 1
        self._passes.budget.allocate(entries := count * terms * (left.shape[1] + right.shape[1]))
        self._passes.budget.charge(Work(0, STACKING * entries), in_float64=True)
        places = torch.empty_like(rows).index_copy_(0, order, ordered * terms + term)

        def padded(part: Tensor) -> Tensor:
            zeros = roots.new_zeros(count * terms, part.shape[1])
            return zeros.index_copy_(0, places, part.to(roots)).view(count, terms, -1)

        return Layer(start, padded(left).mul_(roots[:, None, None]), padded(right))

    def _matches_backward(self, jacobian: Jacobian, leaves: list[Tensor]) -> bool:
        """Return whether Jᵀv equals the result of a backward pass."""
        v = patternless(self._roots)
        expected = self._derivative(self._residuals, leaves).rows((v * self._roots)[None])[0]
        error = jacobian.transposed_times(v)[self._positions(leaves)] - expected
        return bool(error.norm() <= CHECK_TOLERANCE * expected.norm())
