"""The record of a step."""

from dataclasses import dataclass
from enum import Enum
from typing import Literal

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
        route_reason: why the route is "secant", and why a sum of squares has no "gauss-newton"; otherwise empty.
            The wording may change.
    """

    stop_reason: StopReason | None
    loss: float
    gradient_norm: float
    iterations: int
    closure_calls: int
    hessian_products: int
    route: Route
    route_reason: str
