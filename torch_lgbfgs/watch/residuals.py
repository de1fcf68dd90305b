"""Watching for a sum of squares: one call's graph, as residuals r and their Jacobian J with loss ≈ |r|² / 2."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..memory.jacobian import Jacobian, Layer
from ..objective.objective import Objective
from .calls import Function, run_with
from .graph import BATCH_ENTRIES
from .layers import Share, groups_in, shares_of, uses_in
from .squares import Square, as_real, leaf_under, squares_in, weights_of
from .watcher import NO_PASS, NoCurvature, Watcher

NOT_SQUARES = "the loss is no sum of squares"
# Parameters. Up to the first number all get columns, which need no independent rows. Beyond the second, columns cost
# about as much as a whole Hessian.
FEW, MOST_COLUMNS = 24, 128
MOST_ENTRIES = 2**25  # in the factors of J
CHECK_TOLERANCE = 1e-3


class Linearisation(NamedTuple):
    """This rank's residuals, in float64."""

    residuals: Tensor
    roots: Tensor  # of the weights, by which the residuals and J have been multiplied
    jacobian: Jacobian
    decay: Tensor  # (d,): the curvature of the squares of the parameters themselves
    gradient: Tensor  # Jᵀr


class ResidualWatcher(Watcher):
    """Keeps the graph of one call, on copies of the parameters, so that it outlasts their next values."""

    def __init__(self, objective: Objective) -> None:
        super().__init__(objective, may_rerun_hooks=False)
        self._copies: dict[int, Tensor] = {}
        self._terms: list[tuple[Tensor, list[Square] | None]] = []

    def __torch_function__(
        self, func: Function, types: Any, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        return self._run(func, getattr(func, "__name__", ""), args, kwargs or {})  # its work is known already

    def _operate_on_stand_ins(
        self, func: Function, name: str, args: Sequence[Any], kwargs: dict[str, Any], inputs: list[Tensor]
    ) -> Any:
        own = [tensor for tensor in inputs if id(tensor) in self._numbers]
        self._copies |= {id(p): p.clone() for p in own if id(p) not in self._copies}
        return run_with(func, args, kwargs, {id(p): self._copies[id(p)] for p in own})

    def before_backward(self, loss: Tensor) -> None:
        self._terms.append((loss, squares_in(loss)))

    def differentiate(self, func: Function, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        return func(*args, **kwargs | {"retain_graph": True})

    def _is_penalty(self, square: Square) -> bool:
        leaf, is_transposed = leaf_under(square.residual.grad_fn)
        return id(leaf) in self._numbers and not is_transposed

    def values(self) -> Tensor | None:
        """The residuals without their weights."""
        if self.unwatchable or not self._terms or not all(squares for _, squares in self._terms):
            return None
        squares = [square for _, some in self._terms for square in some or () if not self._is_penalty(square)]
        return self._joined([as_real(square.residual) for square in squares]) if squares else None

    def _joined(self, tensors: Sequence[Tensor]) -> Tensor:
        return torch.cat([tensor.detach().flatten().to(self.flat.device).double() for tensor in tensors])

    def linearise(self) -> Linearisation:
        """This lets go of the graph. It does not involve the other ranks."""
        if (values := self.values()) is None:
            raise NoCurvature(self.unwatchable or (NOT_SQUARES if self._terms else NO_PASS))
        terms, self._terms, residuals, weights = self._terms, [], [], []
        decay = values.new_zeros(self.flat.size)
        with self.hooks.probing(), torch.autocast(self.flat.device.type, enabled=False):
            for loss, squares in terms:
                assert squares is not None
                for square, weight in zip(squares, weights_of(loss, squares), strict=True):
                    if self._is_penalty(square):
                        number = self._numbers[id(leaf_under(square.residual.grad_fn)[0])]
                        decay[slice(*self.flat.offsets[number : number + 2])] += self._joined([weight])
                    else:
                        with torch.enable_grad():
                            residuals.append(as_real(square.residual))
                        weights.append(weight)
            signed, decay = self.objective.sign * self._joined(weights), self.objective.sign * decay
            if not torch.minimum(signed.min(), decay.min()) >= 0:
                raise NoCurvature(NOT_SQUARES)
            jacobian = self._jacobian(residuals, roots := signed.sqrt_())
        return Linearisation(values.mul_(roots), roots, jacobian, decay, jacobian.transposed_times(values))

    def _jacobian(self, residuals: list[Tensor], roots: Tensor) -> Jacobian:
        reached = {leaf: uses for leaf, uses in uses_in(residuals).items() if id(leaf) in self._numbers}
        layered = {leaf: uses for leaf, uses in reached.items() if uses and self.flat.size > FEW}
        if any(leaf.dim() == 2 for leaf in layered) and not any(leaf.is_complex() for leaf in reached):
            index, dense = self._columns(residuals, [leaf for leaf in reached if leaf not in layered], roots)
            jacobian = Jacobian(self._layers(residuals, layered, roots), index, dense, self.flat.size)
            if self._matches_backward(jacobian, residuals, list(reached), roots):
                return jacobian
            if sum(leaf.numel() for leaf in reached) > MOST_COLUMNS:
                raise NoCurvature("the residuals are not independent rows")
        return Jacobian([], *self._columns(residuals, list(reached), roots), self.flat.size)

    def _positions(self, leaves: list[Tensor]) -> Tensor:
        spans = [self.flat.offsets[number : number + 2] for number in (self._numbers[id(leaf)] for leaf in leaves)]
        return torch.cat([torch.arange(*span, device=self.flat.device) for span in spans or [[0, 0]]])

    def _backward_from(self, residuals: list[Tensor], vector: Tensor, leaves: list[Tensor], again: bool) -> Tensor:
        with torch.enable_grad():
            parts = zip(residuals, vector.split([residual.numel() for residual in residuals]), strict=True)
            total = sum(torch.dot(residual.flatten(), part.to(residual)).to(vector) for residual, part in parts)
            copies = [self._copies[id(leaf)] for leaf in leaves]
            gradients = torch.autograd.grad(total, copies, retain_graph=True, create_graph=again)  # type: ignore[arg-type]
            return torch.cat([as_real(gradient).flatten().to(vector) for gradient in gradients])

    def _columns(self, residuals: list[Tensor], leaves: list[Tensor], roots: Tensor) -> tuple[Tensor, Tensor]:
        """Jᵀu is linear in u, so its derivatives are J's columns."""
        index = self._positions(leaves)
        if len(index) > MOST_COLUMNS or len(index) * len(roots) > MOST_ENTRIES:
            raise NoCurvature("too many parameters lie outside linear layers, for so many residuals")
        if not leaves:
            return index, roots.new_zeros(len(roots), 0)
        u = torch.zeros_like(roots, requires_grad=True)
        product = self._backward_from(residuals, u, leaves, again=True)
        self.objective.products += len(index)
        return index, derivatives(product, u).mul_(roots).T

    def _layers(self, residuals: list[Tensor], layered: dict[Tensor, Any], roots: Tensor) -> list[Layer]:
        uses = [(leaf, use) for leaf, own in layered.items() for use in own]
        shares: dict[Tensor, list[Share]] = {leaf: [] for leaf in layered}
        start = 0
        for residual in residuals:
            numbers = torch.arange(residual.numel(), device=residual.device).view(residual.shape)
            for group in groups_in(residual, numbers):
                for leaf, share in shares_of(residual, group, uses):
                    shares[leaf].append(share._replace(residuals=share.residuals + start))
            start += residual.numel()
        layers, room = [], MOST_ENTRIES
        for leaf in [leaf for leaf in shares if shares[leaf]]:
            layers.append(stacked(shares.pop(leaf), self.flat.offsets[self._numbers[id(leaf)]], roots, room))
            room -= layers[-1].left.numel() + layers[-1].right.numel()
        return layers

    def _matches_backward(
        self, jacobian: Jacobian, residuals: list[Tensor], leaves: list[Tensor], roots: Tensor
    ) -> bool:
        """Jᵀv, for a v with no pattern that a model could share."""
        v = torch.arange(1, len(roots) + 1, device=roots.device).to(roots).square_().sin_()
        expected = self._backward_from(residuals, v * roots, leaves, again=False)
        error = jacobian.transposed_times(v)[self._positions(leaves)] - expected
        return bool(error.norm() <= CHECK_TOLERANCE * expected.norm())


def derivatives(outputs: Tensor, u: Tensor) -> Tensor:
    """Of each entry of `outputs`, as rows."""
    if not outputs.requires_grad:
        return u.new_zeros(len(outputs), len(u))
    if len(outputs) > 3:
        units = torch.eye(len(outputs), dtype=outputs.dtype, device=outputs.device)
        try:
            batches = units.split(max(1, BATCH_ENTRIES // (16 * len(u))))
            return torch.cat(
                [torch.autograd.grad(outputs, u, some, True, is_grads_batched=True)[0] for some in batches]
            )
        except RuntimeError:  # not every operation can be batched
            pass
    with torch.enable_grad():
        return torch.stack([torch.autograd.grad(entry, u, retain_graph=True)[0] for entry in outputs.unbind()])


def stacked(shares: list[Share], start: int, roots: Tensor, room: int) -> Layer:
    """One parameter's shares. A residual that has fewer terms than others gets zeros."""
    rows = torch.cat([share.residuals for share in shares]).to(roots.device)
    left = torch.cat([share.left for share in shares]).to(roots.device)
    if shares[0].right is None:
        summed = roots.new_zeros(len(roots), left.shape[1]).index_add_(0, rows, left.to(roots))
        return Layer(start, summed.mul_(roots[:, None])[:, None], roots.new_ones(len(roots), 1, 1))
    right = torch.cat([share.right for share in shares if share.right is not None]).to(roots.device)
    ordered, order = rows.sort(stable=True)
    ranks = torch.arange(len(rows), device=rows.device) - torch.searchsorted(ordered, ordered)
    terms = int(ranks.max()) + 1
    if len(roots) * terms * (left.shape[1] + right.shape[1]) > room:
        raise NoCurvature("the Jacobian's factors would take too much memory")
    places = torch.empty_like(rows).index_copy_(0, order, ordered * terms + ranks)
    left, right = (
        roots.new_zeros(len(roots) * terms, part.shape[1])
        .index_copy_(0, places, part.to(roots))
        .view(len(roots), terms, -1)
        for part in (left, right)
    )
    return Layer(start, left.mul_(roots[:, None, None]), right)
