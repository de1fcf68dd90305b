"""Tracing for heads: logits that are constant features X times a parameter, plus a bias.

Output c's block of the Hessian is Xᵀ diag(w_c) X plus the penalty's diagonal. The tracer finds
X and w just before each `backward`, and hands them to a reducer, so that no chunk is kept.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..budget import Budget, OverBudget
from ..objective.flat import FEW
from ..objective.objective import Objective, Point
from ..work import Work, cost_of_call, rates_for
from .calls import Function, NoCurvature, first_line, is_transformed, tensors_in
from .chunk import NOT_LINEAR, Chunk, Piece, picked_chunks, whole_chunks
from .convexity import signs_in
from .features import DenseFeatures
from .form import NOT_A_SUM, form_of, require_single_fit, require_small_sides
from .forward import Forward
from .layout import layouts_of
from .logistic import logistic_form
from .meter import work_at
from .passes import Passes
from .second import logit_curvature, other_diagonal
from .stack import Reducer, Stack
from .tracer import NO_PASS, NOT_SMOOTH, Tracer
from .views import Use, View

# Each head costs Python's time in every solve. Beyond so many, each must have this many multiplications.
MOST_SMALL_HEADS, LEAST_HEAD_WORK = 16, 2**18
MOST_CALLS = 60  # that our passes may cost; more serve losses with more parameters of their own, and may be wasted
SIZED_ROWS = 1024  # of a chunk, which tell the size of its logits

TOO_MANY = "the heads are too many and too small for a block each"

Key = tuple[int, int, tuple[View, ...]]  # of heads side by side: their number, that of their outputs, and their weights
MayHold = Callable[[int, int, int], bool]  # whether the rows may be held whole, given the heads, rows and features


class NotAHead(NoCurvature):
    """The closure is no head, at any point."""


class Head(NamedTuple):
    reducer: Reducer
    positions: Tensor  # (outputs, width): in the flat vector, with any bias last


class Heads(NamedTuple):
    """What all ranks saw, apart from the rows."""

    stacks: dict[Stack, Tensor]  # with their positions, as (heads, outputs, width)
    penalty: Tensor  # (d,): the Hessian's diagonal without the heads' part, and with weight decay
    logit_size: float  # the mean absolute logit
    has_others: bool  # parameters such as a temperature, which act on the logits
    may_be_convex: bool  # in all parameters together, as far as the graph shows
    may_have_poles: bool

    def each(self) -> list[Head]:
        """Return the heads one by one. Their rows are then no longer held whole."""
        for stack, positions in self.stacks.items():
            if stack.is_whole and are_too_many(len(positions), stack.rows * positions.numel()):
                raise NoCurvature(TOO_MANY)
        return [Head(*both) for stack, some in self.stacks.items() for both in zip(stack.reducers(), some, strict=True)]


class HeadTracer(Tracer):
    """An `exact` tracer takes one product for each output, and rules out what it can only estimate."""

    def __init__(
        self, objective: Objective, make_reducer: Callable[[], Reducer], may_hold: MayHold | None = None, *, exact: bool
    ) -> None:
        super().__init__(objective, may_rerun_hooks=exact)
        self.exact = exact
        self._make_reducer, self._may_hold = make_reducer, may_hold
        self._not_a_head = "a parameter is complex" if any(p.is_complex() for p in self.flat.params) else ""
        self._stacks: dict[Key, Stack] = {}
        self._biases: dict[Key, View] = {}
        self._penalty, self._has_others, self._is_bent = self.flat.zeros(), False, False
        self._may_have_poles = False
        self._rows, self._logit_sum = 0, self.flat.zeros(1)  # over some rows, of their mean absolute logit
        self._has_few_rows = False  # fewer than outputs, as many small fits have
        self._forward = Forward(self.flat, exact)
        self._metered = Work()  # up to the last backward call

    def __exit__(self, *exception: Any) -> None:
        self.let_go()
        self.hooks.retaining = []
        super().__exit__(*exception)

    def let_go(self) -> None:
        self._forward = Forward(self.flat, self.exact)
        if self.untraceable:
            self._stacks = {}

    def heads(self, point: Point) -> Heads:
        """Raises on all ranks unless all saw the same heads, and their loss has the gradient at `point`."""
        ranks, decay = self.objective.ranks, self.objective.decay
        self.require_eager()
        self.raise_on_all_ranks("the device ran out of memory" * self.lacked_memory)
        missing = NO_PASS if not self.backward_calls else self._not_a_head or ("" if self._rows else NOT_LINEAR)
        self.raise_on_all_ranks(self.untraceable or missing, NotAHead)
        if not ranks.agree([hash((*self._stacks, *map(self._views_of, self._stacks))) % 2**62]):
            raise NotAHead("the ranks have different heads")
        stacks = {
            stack: torch.cat([view.positions(self.flat).reshape(*key[:2], -1) for view in self._views_of(key)], 2)
            for key, stack in self._stacks.items()
        }
        if sum(len(weights) for *_, weights in self._stacks) > 1 and overlap(list(stacks.values())):
            raise NotAHead(NOT_LINEAR)
        if (factor := self.require_gradient_of(point)) != 1:
            for stack in stacks:
                stack.rescale(factor)
        penalty, logit_size = ranks.mean_(factor * self._penalty), ranks.mean_(self._logit_sum / self._rows).item()
        has_others, is_bent, poles = map(bool, ranks.maximum([self._has_others, self._is_bent, self._may_have_poles]))
        return Heads(stacks, penalty if decay is None else penalty + decay, logit_size, has_others, not is_bent, poles)

    def _views_of(self, key: Key) -> tuple[View, ...]:
        return (*key[2], self._biases[key]) if key in self._biases else key[2]

    def stand_in(self, number: int) -> Tensor:
        return self._forward.views.of_parameter(number)

    def apply(self, func: Function, name: str, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        if not self._not_a_head and any(map(is_transformed, tensors_in(args, kwargs))):
            self._rule_out("the parameters are used under vmap or another transform of torch.func")
        return func(*args, **kwargs) if self._not_a_head else self._forward.apply(func, name, args, kwargs)

    def differentiate(self, func: Function, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        if func is torch.autograd.grad and kwargs.get("create_graph"):
            self._rule_out("the closure takes derivatives of its own")
        return func(*args, **kwargs)

    def _rule_out(self, reason: str) -> None:
        self._not_a_head = self._not_a_head or reason
        self._forward.chunks, self._forward.uses = [], []

    # Before each backward pass. What its loss does not depend on may belong to a later one.

    def before_backward(self, loss: Tensor) -> None:
        self.passes = self._passes_above_logits()
        try:
            if self._forward.objections:
                self._hear_objections(loss)
            if self._forward.chunks or self._forward.uses:
                self._observe(loss)
        except NoCurvature as error:
            self._rule_out(first_line(error))
        except OverBudget:
            self._rule_out("differentiating the loss twice would take too long")
        if not (self.exact or self.untraceable or (self.form_objection and not self.residual_shape)):
            self._count_residuals(loss)

    def _count_residuals(self, loss: Tensor) -> None:
        """What looks like a head pays nothing here. If it is none after all, its rows stand in for the residuals."""
        may_be_fits = not self._rows or self._not_a_head or (self._has_few_rows and layouts_of(self.flat.params))
        if not (may_be_fits or (self._has_others and self.flat.is_network)):
            self.residuals = self._rows
            self.residual_shape = ()  # of a penalty that came first
            return
        try:
            form = form_of(Passes(), loss, self.objective.sign)
            require_small_sides(form, self.flat.size)
            shapes = [self.residual_shape, *(tuple(term.output.shape) for term in form.terms.values())]
            self.residual_shape = max(shapes, key=math.prod) if may_be_fits else ()
            require_single_fit(form, self.flat)
            self.residuals += form.count_residuals()
            self.is_generalised_linear = not form.is_quadratic and form.has_linear_model()
        except Exception as error:  # it costs only that route
            self.form_objection = first_line(error) if isinstance(error, NoCurvature) else NOT_A_SUM

    def _passes_above_logits(self) -> Passes:
        """Our passes end at the logits. Those for one backward call may cost a fixed multiple of its own work."""
        new = self.meter.graph + self._metered * -1
        self._metered = self.meter.graph
        if self.exact:
            return Passes()
        below = sum((work_at(chunk.edge.node) for chunk in self._forward.chunks), Work())
        rates = rates_for(self.flat.device, self.flat.dtype)
        return Passes(Budget(rates, cost_of_call(rates, new, self.flat.size), MOST_CALLS), new + below * -1)

    def _hear_objections(self, loss: Tensor) -> None:
        edges: list[Any] = [edge for edge, _ in self._forward.objections]
        gradients = self.passes.gradients(loss, edges)
        heard, self._forward.objections = split_reached(self._forward.objections, gradients)
        for (_, reason), gradient in heard:
            if gradient.any():
                self._rule_out(reason)
                self.untraceable = reason if reason == NOT_SMOOTH else self.untraceable

    def _observe(self, loss: Tensor) -> None:
        forward, count = self._forward, len(self._forward.chunks)
        softmaxes = [chunk for chunk in forward.chunks if chunk.cross_entropy and not self.exact]
        inputs: list[Any] = [*(chunk.edge for chunk in forward.chunks), *(alias for alias, _ in forward.uses)]
        inputs += [edge for chunk in softmaxes for edge in reversed(chunk.cross_entropy)]
        gradients = list(self.passes.gradients(loss, inputs, create_graph=True))
        for chunk in reversed(softmaxes):
            chunk.note_coefficients(gradients.pop(), gradients.pop())
        chunks, forward.chunks = split_reached(forward.chunks, gradients[:count])
        uses, forward.uses = split_reached(forward.uses, gradients[count:])
        with torch.no_grad(), torch.autocast(self.flat.device.type, enabled=False):
            coupled: set[int] = set()
            for group in self._by_weights(whole_chunks(picked_chunks(dict(chunks)))):
                coupled |= self._reduce(group, [use for use, _ in uses])
            self._has_others |= bool(coupled)
            signs = signs_in(loss, {chunk.edge.node for chunk, _ in chunks})
            self._may_have_poles |= signs.may_have_poles
            self._is_bent |= bool(chunks) and (
                signs.saturates or signs.takes_least or (signs.multiplies and bool(coupled))
            )
            if curved := [(use, gradient) for use, gradient in uses if gradient.requires_grad]:
                self._penalty += other_diagonal(self, curved, coupled, self.exact)

    def _by_weights(self, found: dict[Chunk, Tensor]) -> list[dict[Chunk, Tensor]]:
        """The chunks in groups that share their weights. A group that the loss multiplies by zero is no head."""
        groups: dict[tuple[Any, ...], dict[Chunk, Tensor]] = {}
        for chunk, gradient in found.items():
            groups.setdefault(chunk.identity, {})[chunk] = gradient
        if len(groups) == 1 and not self._stacks:
            return list(groups.values())
        known = {weights[0] for *_, weights in self._stacks}
        return [
            group
            for (_, _, first, *_), group in groups.items()
            if first in known or any(gradient.any() for gradient in group.values())
        ]

    def _reduce(self, found: dict[Chunk, Tensor], uses: list[Use]) -> set[int]:
        """Returns the numbers of the other parameters on which these logits' gradient depends."""
        heads, rows, outputs = (first := next(iter(found))).sizes
        self._has_few_rows = rows < heads * outputs
        pieces = [chunk.piece() for chunk in found]
        is_held = self._may_hold_whole(first, pieces, sum(chunk.sizes[1] for chunk in found))
        if not is_held and are_too_many(heads, sum(chunk.multiplications for chunk in found)):
            raise NoCurvature(TOO_MANY)
        curvature, coupled = logit_curvature(self, found, uses, self.exact)
        own = {summand.weight.number for summand in first.summands}
        if any(self.exact or number in own or self.flat.params[number].squeeze().dim() > 1 for number in coupled):
            raise NoCurvature(NOT_LINEAR)
        stacks = [self._stack_of((heads, outputs, piece.weights), piece.bias) for piece in pieces]
        parts = curvature.split([heads * chunk.sizes[1] for chunk in found])
        for chunk, stack, piece, part in zip(found, stacks, pieces, parts, strict=True):
            if is_held:
                stack.hold(piece, part, logistic_form(chunk, part))
            else:
                stack.add(piece, part)
        some = first.as_rows(first.logits)[:: heads * first.sizes[1] // SIZED_ROWS + 1]
        self._rows += len(some)
        self._logit_sum += some.to(self._logit_sum).abs().sum() / outputs
        return coupled

    def _may_hold_whole(self, first: Chunk, pieces: list[Piece], rows: int) -> bool:
        """Heads side by side with few parameters each are left to the solver for many fits."""
        (heads, _, outputs), width = first.sizes, pieces[0].features.width
        stack = self._stacks.get((heads, outputs, pieces[0].weights)) or Stack(self._make_reducer)
        are_alike = all(isinstance(p.features, DenseFeatures) and p.weights == pieces[0].weights for p in pieces)
        is_apt = are_alike and stack.is_whole and (heads == 1 or outputs * width > FEW)
        return is_apt and self._may_hold is not None and self._may_hold(heads, stack.rows + rows, width)

    def _stack_of(self, key: Key, bias: View | None) -> Stack:
        if bias and self._biases.setdefault(key, bias) != bias:
            raise NoCurvature(NOT_LINEAR)
        return self._stacks.setdefault(key, Stack(self._make_reducer))


def are_too_many(heads: int, multiplications: int) -> bool:
    return heads > MOST_SMALL_HEADS and multiplications < heads * LEAST_HEAD_WORK


def overlap(positions: Sequence[Tensor]) -> bool:
    every = torch.cat([some.flatten() for some in positions])
    return bool(every.bincount().max() > 1)


def split_reached(items: Sequence[Any], gradients: Sequence[Tensor | None]) -> tuple[list[Any], list[Any]]:
    """The items that have a gradient, each with it; and the others."""
    both = list(zip(items, gradients, strict=True))
    return [pair for pair in both if pair[1] is not None], [item for item, gradient in both if gradient is None]
