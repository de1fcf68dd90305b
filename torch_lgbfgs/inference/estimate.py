"""`covariance`: its arguments, its three formulas, and what it says in place of a wrong number."""

import math
import numbers
import warnings
from collections.abc import Callable, Sequence
from typing import Literal, get_args

import torch
from torch import Tensor

from ..fitting import Params, own_groups
from ..objective.attempts import NoCurvature
from ..objective.flat import FlatParameters
from ..optimizer import LGBFGS, members_of
from ..options import choice, refuse
from ..result import ConvergenceWarning
from ..step.opening import Member
from ..trace.covariance.float64 import in_float64
from ..trace.covariance.matrices import NO_SECOND_DERIVATIVE, Matrices, require_room
from ..trace.rows.layout import layouts_of
from .curvature import Curvature
from .inverse import PseudoInverse
from .result import Covariance

Kind = Literal["least_squares", "likelihood", "sandwich"]
NEEDS_SCALE = (
    'kind="likelihood" needs scale, the factor that makes the loss a negative log-likelihood: the number of rows for a '
    "mean, 1 for a sum, and 0.5 for a chi-square"
)
FAR = 0.1  # standard errors from the minimum; less warns of fits that are as good as converged
LAST_DIGITS = 16  # of a parameter, which no fit can improve on
NAMED = 6  # entries that a warning lists
OVERSHOOT = 4.0  # times Newton's step, at which the slope must have turned; less takes a far minimum for none


def covariance(loss: Callable[[], Tensor], params: Params, kind: Kind, *, scale: float | None = None) -> Covariance:
    """Estimate the covariance of parameters that minimise a loss. It changes neither them nor their gradients.

    With H the Hessian, J the Jacobian of the residuals r, and gᵢ the gradient of row i's loss:

        "least_squares"   s² (JᵀJ)⁻¹, with s² = ‖r‖² / (rows − rank), as SciPy's `curve_fit` has it
        "likelihood"      (scale · H)⁻¹
        "sandwich"        H⁻¹ (Σ gᵢgᵢᵀ) H⁻¹, which is White's HC0

    Example:
        >>> y, mean = torch.tensor([1.0, 2.0, 3.0, 6.0]), torch.tensor(3.0, requires_grad=True)
        >>> round(covariance(lambda: y - mean, [mean], "least_squares").stderr[0].item(), 3)
        1.08

    Args:
        loss: returns the residuals for "least_squares", and otherwise one loss for each independent row or cluster.
            For many fits it returns a row of those for each. A scalar is taken where its graph proves the rows.
        params: all that were fitted: tensors, a dict of them by name, or groups such as `optimizer.param_groups`.
            A group's `weight_decay`, `bounds`, `l1_penalty` and `maximize` count, and a parameter that needs no
            gradient or has `lr=0` is fixed.
        kind: one of the three above.
        scale: for "likelihood" alone: `scale` × the summed loss is the negative log-likelihood.

    Warns:
        RuntimeWarning: of parameters that the data leave open, and of those that a bound or an L1 penalty holds.
        ConvergenceWarning: if the parameters are not at a minimum.

    Raises:
        ValueError: if the rows are not proved, there is no second derivative, or parameters are missing or too many.
    """
    check_arguments(loss, kind, scale)
    groups = LGBFGS(own_groups(params, without={"line_search_fn"})).param_groups
    every = [each._replace(name=each.name or f"parameter {n}") for n, each in enumerate(members_of(groups))]
    every = [each if each.param.requires_grad and each.param.numel() else each._replace(lr=0) for each in every]
    members = [each for each in every if each.lr > 0]
    tensors = [each.param for each in members]
    if not tensors or any(p.is_complex() for p in tensors):
        raise ValueError("covariance needs real parameters, of which one at least is not frozen")
    if not layouts_of(tensors):
        require_room(sum(p.numel() for p in tensors))
    eps, sign = FlatParameters(tensors).eps, -1.0 if groups[0]["maximize"] else 1.0
    try:
        with in_float64(tensors):
            matrices = Matrices(loss, tensors, [each.param for each in every], kind, sign)
            estimate = Estimate(matrices, members, kind, float(scale or 1), eps)
    except NoCurvature as error:
        raise ValueError(f"{NO_SECOND_DERIVATIVE}: {error}") from error
    for number, (mask, message) in enumerate(estimate.findings):
        if mask.any():
            names = named(members, matrices.layout.pieces(mask))
            warnings.warn(message.format(names), RuntimeWarning if number < 4 else ConvergenceWarning, 2)
    return Covariance(estimate.factored, estimate.variances, matrices.layout, every, estimate.freedom)


def check_arguments(loss: object, kind: str, scale: object) -> None:
    if not callable(loss):
        raise TypeError(f"loss must be a function that returns the loss, and not a {type(loss).__name__}")
    choice("kind", kind, get_args(Kind))
    if kind != "likelihood" and scale is not None:
        raise ValueError(f'scale is for kind="likelihood" alone: a factor on the loss changes nothing in "{kind}"')
    if kind == "likelihood" and scale is None:
        raise ValueError(NEEDS_SCALE)
    number = scale.item() if isinstance(scale, Tensor) and scale.numel() == 1 else scale
    if scale is not None and not (isinstance(number, numbers.Real) and 0 < float(number) < math.inf):
        refuse("scale", "a positive number", scale)


class Estimate:
    """The covariance of one kind, and the coordinates for which it has no number. Vectors are in the layout's order."""

    def __init__(self, matrices: Matrices, members: Sequence[Member], kind: Kind, scale: float, eps: float) -> None:
        layout, flat = matrices.layout, FlatParameters([each.param for each in members])
        unit = matrices.gradient.new_full((1 if layout.shared else layout.fits,), 1 / scale)
        rows = torch.full_like(unit, math.inf)
        if kind != "likelihood":  # the mean loss of a row stands in for the noise
            rows, shares = matrices.totals()
            unit = shares.sum_to_size(len(unit)) / rows.sum_to_size(len(unit)).clamp_min(1)
        curvature = Curvature(matrices, flat, members, unit, is_hessian=kind != "least_squares")
        inverse, held, x = PseudoInverse(curvature), curvature.held, curvature.x
        if curvature.is_hessian:
            curvature.require_smooth(inverse.typical_move(most=x.abs().clamp_min(1) / 4))
        spare = inverse.spare_rows(rows)
        lacks_rows, self.freedom = (spare < 1) & ~held, math.inf
        if kind == "least_squares":
            self.factored = inverse.matrix().scaled(2 * shares / spare[: len(shares)].clamp_min(1))
            self.freedom = spare.median().item()
        else:
            self.factored = inverse.sandwich(matrices.scores) if kind == "sandwich" else inverse.matrix().scaled(unit)
        is_open = inverse.is_open & ~held
        variances = self.factored.diagonal().clamp_min(0).masked_fill_(is_open | lacks_rows, math.inf)
        variances.masked_fill_(held | inverse.is_saddle, math.nan)
        step = inverse.solve(-curvature.gradient)
        is_far = step.abs() > FAR * variances.sqrt() + LAST_DIGITS * eps * x.abs()
        runs_off = has_no_minimum(curvature, inverse, step, variances, is_far) if is_far.any() else is_far
        self.variances = variances.masked_fill_(runs_off, math.inf)
        self.findings = (
            (held, "A bound or an L1 penalty holds {}. The error is NaN, and the others take it as fixed."),
            (is_open, "The data leave {} open, so the error is infinite. Fix one, or add a penalty."),
            (lacks_rows & ~is_open, "No residuals are left to estimate the noise for {}, so the error is infinite."),
            (runs_off, "No minimum is in reach for {}, so the error is infinite. The best value may be infinite too."),
            (inverse.is_saddle, "The parameters are not at a minimum: the loss curves down along {}."),
            (is_far, "The parameters are not at a minimum, so the errors may be wrong: {} would still move."),
        )


def has_no_minimum(
    curvature: Curvature, inverse: PseudoInverse, step: Tensor, variances: Tensor, is_far: Tensor
) -> Tensor:
    """Return which coordinates have an infinite best value.

    Beyond a minimum, Newton's step turns back. On the way to an infinite value, it only fades.
    A short step may fail to turn because of the others, so most of a fit's distance must fail too.
    """
    further = step - inverse.solve(curvature.change_of_gradient(OVERSHOOT * step))
    is_unturned = is_far & (further / step > -FAR)
    distances = (step.square() / variances).masked_fill_(~is_far, 0)
    is_most = 2 * curvature.by_fit(distances.masked_fill(~is_unturned, 0)) >= curvature.by_fit(distances)
    return (is_unturned.view(-1, len(is_most)) & is_most).flatten()


def named(members: Sequence[Member], masks: Sequence[Tensor]) -> str:
    names = []
    for member, mask in zip(members, masks, strict=True):
        label = member.name if member.name.startswith("parameter ") else f"parameter {member.name!r}"
        entries = mask.view(member.param.shape).nonzero()[:NAMED].tolist()
        names += [f"entry {entry} of {label}" if mask.numel() > 1 else label for entry in entries]
    others = sum(int(mask.sum()) for mask in masks) - NAMED
    return ", ".join(names[:NAMED]) + (f" and {others:,} more" if others > 0 else "")
