"""`covariance`: its arguments, its three formulas, and what it says in place of a wrong number."""

import math
import numbers
import warnings
from collections.abc import Callable, Sequence
from typing import Literal, get_args

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..fitting import own_groups
from ..objective.attempts import NoCurvature
from ..objective.constraints import Constraints
from ..objective.flat import FlatParameters
from ..optimizer import LGBFGS, members_of
from ..options import choice, refuse
from ..result import ConvergenceWarning
from ..step.opening import Member
from ..trace.covariance.float64 import graph_of, in_float64
from ..trace.covariance.matrices import NO_SECOND_DERIVATIVE, Matrices, MatrixReader, require_room
from ..trace.passes import patternless
from ..trace.rows.layout import layouts_of
from .inverse import Factored, PseudoInverse, scale_of
from .result import Covariance

Kind = Literal["least_squares", "likelihood", "sandwich"]
NEEDS_SCALE = (
    'kind="likelihood" needs scale, the factor that makes the loss a negative log-likelihood: the number of rows for a '
    "mean, 1 for a sum, and 0.5 for a chi-square"
)
FAR = 0.1  # standard errors from the minimum; less warns of fits that are as good as converged
LAST_DIGITS = 16  # of a parameter, which no fit can improve on
NAMED = 6  # entries that a warning lists
NUDGE, AGREEMENT = 1e-6, 1e-2  # of a finite difference that checks the Hessian, where a custom function may spoil it


def covariance(
    loss: Callable[[], Tensor], params: Tensor | ParamsT, kind: Kind, *, scale: float | None = None
) -> Covariance:
    """Estimate the covariance of parameters that minimise a loss. It changes neither them nor their gradients.

    With H the Hessian, J the Jacobian of the residuals r, and gᵢ the gradient of row i's loss:

        "least_squares"   s² (JᵀJ)⁻¹, with s² = ‖r‖² / (rows − rank), as SciPy's `curve_fit` has it
        "likelihood"      (scale · H)⁻¹
        "sandwich"        H⁻¹ (Σ gᵢgᵢᵀ) H⁻¹, which is White's HC0

    Example:
        >>> y, mean = torch.tensor([1.0, 2.0, 3.0, 6.0]), torch.tensor(3.0, requires_grad=True)
        >>> round(covariance(lambda: (y - mean).square().sum(), [mean], "least_squares").stderr[0].item(), 3)
        1.08

    Args:
        loss: returns a scalar, and calls no `backward`.
        params: tensors, or groups of them such as `optimizer.param_groups`. A group's `weight_decay`, `bounds`,
            `l1_penalty` and `maximize` count, and a parameter that needs no gradient or has `lr=0` is fixed.
        kind: one of the three above.
        scale: for "likelihood" alone: `scale` × the loss is the negative log-likelihood.

    Warns:
        RuntimeWarning: of parameters that the data leave open, and of those that a bound or an L1 penalty holds.
        ConvergenceWarning: if the parameters are not at a minimum.

    Raises:
        ValueError: if the loss is not of that kind or has no second derivative, or the parameters are too many.
    """
    check_arguments(loss, kind, scale)
    groups = LGBFGS(own_groups(params, without={"line_search_fn"})).param_groups
    every = members_of(groups)
    are_fitted = [bool(each.lr > 0 and each.param.requires_grad and each.param.numel()) for each in every]
    members = [each._replace(name=each.name or str(n)) for n, each in enumerate(every) if are_fitted[n]]
    tensors = [each.param for each in members]
    if not tensors or any(p.is_complex() for p in tensors):
        raise ValueError("covariance needs real parameters, of which one at least is not frozen")
    if not layouts_of(tensors):
        require_room(sum(p.numel() for p in tensors))
    eps = FlatParameters(tensors).eps
    with in_float64(tensors):
        flat = FlatParameters(tensors)
        matrices, gradient = read(loss, flat, kind, -1.0 if groups[0]["maximize"] else 1.0)
    with torch.no_grad():
        estimate = Estimate(matrices, gradient, flat, members)
        factored, variances = estimate.covariance(kind, scale)
        estimate.warn(variances, eps)
    return Covariance(factored, variances, matrices.layout, [each.param for each in every], are_fitted)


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


def read(loss: Callable[[], Tensor], flat: FlatParameters, kind: Kind, sign: float) -> tuple[Matrices, Tensor]:
    """Return the kind's matrices and the gradient, without the groups' penalties."""
    graph = graph_of(loss)
    try:
        reader = MatrixReader(graph, flat.params, sign)
        matrices: Matrices = getattr(reader, kind)()
    except NoCurvature as error:
        raise ValueError(f"{NO_SECOND_DERIVATIVE}: {error}") from error
    if not all(part.isfinite().all() for part in (reader.gradient, *matrices.curvature, *(matrices.scores or ()))):
        raise ValueError(f"{NO_SECOND_DERIVATIVE} that is finite at these parameters")
    if kind != "least_squares" and reader.has_custom_function:
        check_hessian(loss, flat, matrices, reader.gradient, sign)
    return matrices, reader.gradient


def check_hessian(
    loss: Callable[[], Tensor], flat: FlatParameters, matrices: Matrices, gradient: Tensor, sign: float
) -> None:
    """Autograd takes a custom function's backward for a constant, unless that is written in torch's operations."""
    layout, x = matrices.layout, flat.read().detach()
    move = NUDGE * patternless(x) * x.abs().masked_fill(x == 0, NUDGE)
    with torch.no_grad():
        flat.write(x + move)
    change = layout.arranged(MatrixReader(graph_of(loss), flat.params, sign).gradient - gradient)
    scale = scale_of(matrices.curvature.diagonal())
    error = change - matrices.curvature.times(layout.arranged(move))
    if not (error * scale).norm() <= AGREEMENT * (change * scale).norm():
        raise ValueError(f"{NO_SECOND_DERIVATIVE}: the backward of a custom function in it cannot be differentiated")


class Estimate:
    """The matrices with the groups' penalties and bounds. Its vectors are in the layout's order."""

    def __init__(self, matrices: Matrices, gradient: Tensor, flat: FlatParameters, members: Sequence[Member]) -> None:
        self._matrices, self._members, layout = matrices, members, matrices.layout
        x = flat.read()
        decay = flat.zeros() + flat.per_coordinate([each.weight_decay for each in members])
        constraints = Constraints.of(flat, [each.box for each in members], [each.l1_penalty for each in members])
        if not torch.equal(constraints.project(x), x):
            raise ValueError("a parameter lies outside its bounds")
        subgradient = constraints.subgradient(x, gradient + decay * x)
        self._held = layout.arranged(constraints.on_kink(x) & (subgradient == 0)) > 0
        self._x, self._gradient, decay = map(layout.arranged, (x, subgradient, decay))
        decay = decay if matrices.penalty is None else decay + matrices.penalty
        columns = None if matrices.columns is None else torch.cat([matrices.columns, decay.sqrt().diag()])
        slope = self._gradient if matrices.squares is None else None
        self._inverse = PseudoInverse(matrices.curvature.plus(decay), self._held, self._x, slope, columns)
        self._is_open = self._inverse.is_open & ~self._held
        self._lacks_rows = torch.zeros_like(self._held)

    def covariance(self, kind: Kind, scale: float | None) -> tuple[Factored, Tensor]:
        """Return it, and the variances to report."""
        matrices, inverse = self._matrices, self._inverse
        if matrices.scores is not None:
            factored = inverse.around(matrices.scores.without(self._held))
        elif matrices.squares is not None and matrices.rows is not None:
            squares, freedom = matrices.squares, matrices.rows - inverse.ranks
            if matrices.layout.shared:
                squares, freedom = (each.sum().expand_as(each) for each in (squares, freedom))
            self._lacks_rows = matrices.curvature.spread(freedom < 0.5) & ~self._held
            factored = inverse.matrix().scaled(squares / freedom.clamp_min(1))
        else:
            factored = inverse.matrix().scaled(self._x.new_full((matrices.layout.fits,), 1 / float(scale or 1)))
        variances = factored.diagonal().clamp_min(0).masked_fill_(self._is_open | self._lacks_rows, math.inf)
        return factored, variances.masked_fill_(self._held | inverse.is_saddle, math.nan)

    def warn(self, variances: Tensor, eps: float) -> None:
        step = self._inverse.matrix().times(self._gradient[:, None])[:, 0]
        is_far = step.abs() > FAR * variances.sqrt() + LAST_DIGITS * eps * self._x.abs()
        findings = (
            (self._held, "A bound or an L1 penalty holds {}. The error is NaN, and the others take it as fixed."),
            (self._is_open, "The data leave {} open, so the error is infinite. Fix one, or add a penalty."),
            (self._lacks_rows & ~self._is_open, "No residuals are left to estimate the noise for {}."),
            (self._inverse.is_saddle, "The parameters are not at a minimum: the loss curves down along {}."),
            (is_far, "The parameters are not at a minimum, so the errors may be wrong: {} would still move."),
        )
        for number, (mask, message) in enumerate(findings):
            if mask.any():
                warnings.warn(
                    message.format(self._named(mask)), RuntimeWarning if number < 3 else ConvergenceWarning, 3
                )

    def _named(self, mask: Tensor) -> str:
        names = []
        for member, piece in zip(self._members, self._matrices.layout.pieces(mask), strict=True):
            label = f"parameter {member.name}" if member.name.isdigit() else f"parameter {member.name!r}"
            entries = piece.view(member.param.shape).nonzero()[:NAMED].tolist()
            names += [f"entry {entry} of {label}" if piece.numel() > 1 else label for entry in entries]
        others = int(mask.sum()) - NAMED
        return ", ".join(names[:NAMED]) + (f" and {others:,} more" if others > 0 else "")
