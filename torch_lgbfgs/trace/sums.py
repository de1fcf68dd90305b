"""The sums that a closure takes. Autograd does not keep their entries, so a tracer does."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

from .calls import Function
from .nodes import kind_of
from .passes import Passes
from .squares import square_at


class Sum(NamedTuple):
    """A node's result is the factor times the sum of these entries, over some axes."""

    entries: Tensor
    factor: Tensor | float

    def factors(self, passes: Passes, node: Any, gradient: Tensor) -> Tensor:
        """Return the loss's derivative by the entries through this node, given that by its result."""
        factors = self.factor * gradient.reshape(()) if gradient.numel() == 1 else passes.through(node, gradient)
        assert factors is not None
        return factors


def sum_in(func: Function, name: str, args: Sequence[Any], kwargs: dict[str, Any], result: Any) -> Sum | None:
    """Return what an operation has summed, if anything. The entries of one of torch's losses are computed again."""
    reduction = kwargs.get("reduction", name)
    if not (args and isinstance(result, Tensor) and result.grad_fn):
        return None
    if kind_of(result.grad_fn) == "Dot" and len(args) == 2 and square_at(result.grad_fn) is None:
        return Sum(args[0] * args[1], 1.0)
    if reduction not in ("sum", "mean") or kind_of(result.grad_fn) == "MseLoss":  # that is a square
        return None
    if name == reduction:
        return Sum(args[0], result.numel() / max(args[0].numel(), 1) if name == "mean" else 1.0)
    entries = func(*args, **kwargs | {"reduction": "none"})
    if reduction == "sum" or (kwargs.get("weight") is None and "ignore_index" not in kwargs):
        return Sum(entries, 1.0 if reduction == "sum" else 1 / max(entries.numel(), 1))
    return Sum(entries, (result / entries.sum()).detach().nan_to_num(0, 0, 0))  # a mean by weights
