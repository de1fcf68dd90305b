"""The record of a step."""

from dataclasses import dataclass, field, fields
from enum import Enum
from typing import Any, Literal

import torch
from torch import Tensor

Route = Literal["head", "general", "kronecker", "gauss-newton", "secant"]


class StopReason(Enum):
    """Why a step ended. `docs/stopping.md` says what to do about each."""

    # Pickles hold these texts, so they stay as they are.
    TOLERANCE_GRAD = "the gradient is within tolerance_grad"
    TOLERANCE_CHANGE = "the loss or the parameters changed by less than tolerance_change"
    PRECISION_LIMIT = "rounding error hides any further progress"
    MAX_ITER = "max_iter iterations ran"
    MAX_EVAL = "max_eval leaves no room for another iteration"
    CALLBACK = "the callback asked to stop"
    LINE_SEARCH_FAILED = "the loss does not fall along the direction in which its gradient says it should"
    NON_FINITE = "no finite next point was found"
    NON_POSITIVE_CURVATURE = "the paper's method met curvature that is not positive"
    NO_PARAMETERS = "every parameter is frozen, is empty or has lr=0"
    INTERRUPTED = "an exception left the step"
    SOME_FITS_STALLED = "some of the many fits gain no more, and have not converged"
    NO_EVIDENCE = "no lower point was found, but the loss shows no curvature that would prove this a minimum"

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        """Some releases of Python pickle a member through `getattr`, which `weights_only` refuses."""
        return StopReason, (self.value,)


class ConvergenceWarning(UserWarning):
    """A fit has ended, or was examined, short of a minimum."""


CLAIMS = (StopReason.TOLERANCE_GRAD, StopReason.TOLERANCE_CHANGE, StopReason.PRECISION_LIMIT)  # of convergence


@dataclass(frozen=True)
class Result:
    """What the last step did. Counts are for that step alone.

    Attributes:
        stop_reason: why the step ended; None in the record that a callback receives.
        loss: the objective at the parameters, with the penalties, averaged over the ranks.
        gradient_norm: the largest absolute entry of its gradient, which `tolerance_grad` bounds.
            With `bounds` or `l1_penalty`, the gradient is the smallest subgradient, projected.
        iterations: those that moved the parameters.
        closure_calls: calls of the closure, whatever they were for.
        hessian_products: Hessian-vector products, with respect to parameters or to logits.
        route: where the initial matrix came from: a linear "head", the "general" route of Hessian-vector
            products, or a "kronecker" fit to the secant pairs. With none, it is "secant". It is "gauss-newton"
            if Levenberg-Marquardt iterations have lately lowered the loss the most.
        route_reason: why the route is "secant", and why a closure that is no head has no "gauss-newton".
            Otherwise it is empty. The wording may change.
        converged_rows: if the closure holds many fits, whether each has converged, in the shape of their axes.
            Otherwise None.
    """

    stop_reason: StopReason | None
    loss: float
    gradient_norm: float
    iterations: int
    closure_calls: int
    hessian_products: int
    route: Route
    route_reason: str
    converged_rows: Tensor | None = field(default=None, compare=False, repr=False)

    @property
    def converged(self) -> bool:
        """Whether the step ended with a claim of convergence. For many fits, that is a claim for all."""
        return self.stop_reason in CLAIMS

    def to_dict(self) -> dict[str, Any]:
        """Return its fields and `converged` as plain values, which JSON takes. The stop reason is its name."""
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        values["stop_reason"] = self.stop_reason and self.stop_reason.name
        values["converged_rows"] = None if self.converged_rows is None else self.converged_rows.tolist()
        return values | {"converged": self.converged}


torch.serialization.add_safe_globals([Result, StopReason])  # they hold plain values, and run no code as they load
