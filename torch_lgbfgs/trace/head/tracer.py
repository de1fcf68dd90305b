"""Tracing for heads: logits that are constant features X times a parameter, plus a bias.

Output c's block of the Hessian is Xᵀ diag(w_c) X plus the penalty's diagonal. The tracer finds X and w just before each
`backward`, and hands them to a reducer, so that no chunk is kept.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...budget import Budget, OverBudget
from ...objective.attempts import NoCurvature
from ...objective.flat import FEW
from ...objective.objective import Objective, Point
from ...objective.structure import Structure
from ...work import Work
from ..calls import Function, is_transformed, tensors_in
from ..passes import Passes
from ..tracer import NO_PASS, Tracer
from .chunk import NOT_LINEAR, Chunk, Piece, picked_chunks, whole_chunks
from .convexity import signs_in
from .features import DenseFeatures
from .forward import NOT_SMOOTH, Forward
from .logistic import logistic_form
from .second import logit_curvature, other_diagonal
from .stack import Reducer, Stack
from .views import Use, View

# Each head costs Python's time in every solve. Beyond so many, each must have this many multiplications.
MOST_SMALL_HEADS, LEAST_HEAD_WORK = 16, 2**18
MOST_CALLS = 60  # that our passes may cost; more serve losses with more parameters of their own, and may be wasted
CONVEX_SHARE = 0.98  # the least Σ w / Σ |w|; the rest allows for rounding and for the noise of probes
SIZED_ROWS = 1024  # of a chunk, which tell the size of its logits
TOO_MANY = "the heads are too many and too small for a block each"

Key = tuple[int, int, tuple[View, ...]]  # of heads side by side: their number, that of their outputs, and their weights
MayHold = Callable[[int, int, int], bool]  # whether the rows may be held whole, given the heads, rows and features


class Heads(NamedTuple):
    """What all ranks saw of the heads at one point."""

    stacks: dict[Stack, Tensor]  # with their positions in the flat vector, as (heads, outputs, width); any bias is last
    penalty: Tensor  # (d,): the Hessian's diagonal without the heads' part, and with weight decay
    total_weight: float  # Σ |w|
    signed_weight: float  # Σ w
    logit_size: float  # the mean absolute logit
    is_convex: bool  # in all parameters together, as far as the graph and the curvature show
    may_have_poles: bool

    def each(self) -> list[tuple[Any, Tensor]]:
        """Return each head's reducer and positions. Their rows are then no longer held whole."""
        for stack, positions in self.stacks.items():
            if stack.is_whole and are_too_many(len(positions), stack.rows * positions.numel()):
                raise NoCurvature(TOO_MANY)
        return [both for stack, some in self.stacks.items() for both in zip(stack.reducers(), some, strict=True)]


class HeadTracer(Tracer):
    """A tracer that reads heads. If `exact`, it takes a product for each output, and refuses to estimate."""

    def __init__(
        self,
        objective: Objective,
        make_reducer: Callable[[], Reducer],
        may_hold: MayHold = lambda *_: False,
        exact: bool = False,
    ) -> None:
        super().__init__(objective, exact)
        self.forward = Forward(self.flat, exact)
        self.sums = self.flat.zeros(4)  # Σ |w| and Σ w; and for some logits, their absolute sum and their number
        self.has_others = False  # parameters such as a temperature, which act on the logits
        self.has_few_rows = False  # fewer than outputs, as many small fits have
        self._make_reducer, self._may_hold = make_reducer, may_hold
        self._not_a_head = "a parameter is complex" if any(p.is_complex() for p in self.flat.params) else ""
        self._stacks: dict[Key, Stack] = {}
        self._biases: dict[Key, View] = {}
        self._penalty = self.flat.zeros()
        self._is_bent = self._may_have_poles = False

    def __exit__(self, *exception: Any) -> None:
        self.let_go()
        self.hooks.retaining = []
        super().__exit__(*exception)

    def let_go(self) -> None:
        self.forward.clear()
        if self.untraceable:
            self._stacks = {}

    # What it has seen.

    def own_objection(self) -> str:
        """Return why this rank's call shows no head so far, if it does not."""
        missing = NO_PASS if not self.values else "" if self._stacks else NOT_LINEAR
        return self.untraceable or self._not_a_head or missing

    def objection(self) -> str:
        """Return why the ranks did not see the same heads, if they did not."""
        ranks = self.objective.ranks
        if ranks.any(bool(self.own_objection())):
            return self.own_objection() or "another rank has no head"
        if not ranks.agree([hash((*self._stacks, *map(self._views_of, self._stacks))) % 2**62]):
            return "the ranks have different heads"
        are_several = sum(len(weights) for *_, weights in self._stacks) > 1
        overlap = are_several and torch.cat([some.flatten() for some in self._positions]).bincount().max() > 1
        return NOT_LINEAR if overlap else ""

    def agreed_sums(self) -> Tensor:
        """Return the ranks' mean of `sums`. From now on, the flags are those of any rank."""
        ranks, flags = self.objective.ranks, [self.has_others, self._is_bent, self._may_have_poles]
        self.has_others, self._is_bent, self._may_have_poles = map(bool, ranks.maximum(flags))
        return ranks.mean_(self.sums.clone())

    def is_convex(self, sums: Tensor) -> bool:
        return not (self._is_bent or sums[1] < CONVEX_SHARE * sums[0])

    def heads(self, point: Point) -> Heads:
        """Return the heads.

        Raise NoCurvature unless all ranks saw the same ones, and they give the gradient at `point`.
        """
        objective = self.objective
        self.require_traced()
        if objection := self.objection():
            raise NoCurvature(objection)
        if (factor := self.delivered_factor(point)) != 1:
            for stack in self._stacks.values():
                stack.rescale(factor)
        penalty, sums = objective.ranks.mean_(factor * self._penalty), factor * self.agreed_sums()
        penalty = penalty if objective.decay is None else penalty + objective.decay
        stacks = dict(zip(self._stacks.values(), self._positions, strict=True))
        total, signed, size, count = sums.tolist()
        return Heads(stacks, penalty, total, signed, size / count, self.is_convex(sums), self._may_have_poles)

    @cached_property
    def _positions(self) -> list[Tensor]:
        positions = lambda key: [view.positions(self.flat).reshape(*key[:2], -1) for view in self._views_of(key)]
        return [torch.cat(positions(key), 2) for key in self._stacks]

    def _views_of(self, key: Key) -> tuple[View, ...]:
        return (*key[2], self._biases[key]) if key in self._biases else key[2]

    # The forward pass.

    def stand_in(self, number: int) -> Tensor:
        return self.forward.views.of_parameter(number)

    def apply(self, func: Function, name: str, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        if not self._not_a_head and any(map(is_transformed, tensors_in(args, kwargs))):
            self._rule_out("the parameters are used under vmap or another transform of torch.func")
        return func(*args, **kwargs) if self._not_a_head else self.forward.apply(func, name, args, kwargs)

    def differentiate(self, func: Function, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        if func is torch.autograd.grad and kwargs.get("create_graph"):
            self._rule_out("the closure takes derivatives of its own")
        return func(*args, **kwargs)

    def _rule_out(self, reason: str) -> None:
        self._not_a_head = self._not_a_head or reason
        self.forward.chunks, self.forward.uses = [], []

    # Before each backward pass. What its loss does not depend on may belong to a later one.

    def before_backward(self, loss: Tensor) -> None:
        """Each of our passes is charged as if it went through the whole graph, whose work is the unit."""
        passes = Passes(Budget() if self.exact else Budget(most_calls=MOST_CALLS), Structure(graph=Work(products=1)))
        try:
            if self.forward.objections:
                self._hear_objections(passes, loss)
            if self.forward.chunks or self.forward.uses:
                self._observe(passes, loss)
        except NoCurvature as error:
            self._rule_out(str(error))
        except OverBudget:
            self._rule_out("differentiating the loss twice would take too long")

    def _hear_objections(self, passes: Passes, loss: Tensor) -> None:
        gradients = passes.gradients(loss, [edge for edge, _ in self.forward.objections])
        heard, self.forward.objections = split_reached(self.forward.objections, gradients)
        for (_, reason), gradient in heard:
            if gradient.any():
                self._rule_out(reason)
                self.untraceable = reason if reason == NOT_SMOOTH else self.untraceable

    def _observe(self, passes: Passes, loss: Tensor) -> None:
        forward, count = self.forward, len(self.forward.chunks)
        softmaxes = [chunk for chunk in forward.chunks if chunk.cross_entropy and not self.exact]
        inputs: list[Any] = [*(chunk.edge for chunk in forward.chunks), *(alias for alias, _ in forward.uses)]
        inputs += [edge for chunk in softmaxes for edge in reversed(chunk.cross_entropy)]
        gradients = list(passes.gradients(loss, inputs, create_graph=True))
        for chunk in reversed(softmaxes):
            chunk.note_coefficients(gradients.pop(), gradients.pop())
        chunks, forward.chunks = split_reached(forward.chunks, gradients[:count])
        uses, forward.uses = split_reached(forward.uses, gradients[count:])
        with torch.no_grad(), torch.autocast(self.flat.device.type, enabled=False):
            coupled: set[int] = set()
            for group in self._by_weights(whole_chunks(picked_chunks(dict(chunks)))):
                coupled |= self._reduce(passes, group, [use for use, _ in uses])
            self.has_others |= bool(coupled)
            signs = signs_in(loss, {chunk.edge.node for chunk, _ in chunks})
            self._may_have_poles |= signs.may_have_poles
            self._is_bent |= bool(chunks) and (signs.is_bent or (signs.multiplies and bool(coupled)))
            if curved := [(use, gradient) for use, gradient in uses if gradient.requires_grad]:
                self._penalty += other_diagonal(self, passes, curved, coupled)

    def _by_weights(self, found: dict[Chunk, Tensor]) -> list[dict[Chunk, Tensor]]:
        """Return the chunks in groups that share their weights. A group that the loss multiplies by zero is no head."""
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

    def _reduce(self, passes: Passes, found: dict[Chunk, Tensor], uses: list[Use]) -> set[int]:
        """Returns the numbers of the other parameters on which these logits' gradient depends."""
        heads, rows, outputs = (first := next(iter(found))).sizes
        self.has_few_rows = rows < heads * outputs
        pieces = [chunk.piece() for chunk in found]
        is_held = self._may_hold_whole(first, pieces, sum(chunk.sizes[1] for chunk in found))
        if not is_held and are_too_many(heads, sum(chunk.multiplications for chunk in found)):
            raise NoCurvature(TOO_MANY)
        curvature, coupled = logit_curvature(self, passes, found, uses)
        own = {product.weight.number for product in first.products}
        is_matrix = lambda number: any(len(view.axes) > 1 for _, view in uses if view.number == number)
        if any(self.exact or number in own or is_matrix(number) for number in coupled):
            raise NoCurvature(NOT_LINEAR)
        weights, some = curvature.weights, first.as_rows(first.logits)[:: heads * rows // SIZED_ROWS + 1]
        sizes = some.to(weights).abs()
        self.sums += torch.stack([each.sum() for each in (weights.abs(), weights, sizes, sizes * 0 + 1)])
        stacks = [self._stack_of((heads, outputs, piece.weights), piece.bias) for piece in pieces]
        parts = curvature.split([heads * chunk.sizes[1] for chunk in found])
        for chunk, stack, piece, part in zip(found, stacks, pieces, parts, strict=True):
            if is_held:
                stack.hold(piece, part, logistic_form(chunk, part))
            else:
                stack.add(piece, part)
        return coupled

    def _may_hold_whole(self, first: Chunk, pieces: list[Piece], rows: int) -> bool:
        """Return whether all rows may be kept. Many heads with few parameters each go to Levenberg-Marquardt."""
        (heads, _, outputs), width = first.sizes, pieces[0].features.width
        stack = self._stacks.get((heads, outputs, pieces[0].weights)) or Stack(self._make_reducer)
        are_alike = all(isinstance(p.features, DenseFeatures) and p.weights == pieces[0].weights for p in pieces)
        is_apt = are_alike and stack.is_whole and (heads == 1 or outputs * width > FEW)
        return is_apt and self._may_hold(heads, stack.rows + rows, width)

    def _stack_of(self, key: Key, bias: View | None) -> Stack:
        if bias and self._biases.setdefault(key, bias) != bias:
            raise NoCurvature(NOT_LINEAR)
        return self._stacks.setdefault(key, Stack(self._make_reducer))


def are_too_many(heads: int, multiplications: int) -> bool:
    return heads > MOST_SMALL_HEADS and multiplications < heads * LEAST_HEAD_WORK


def split_reached(items: Sequence[Any], gradients: Sequence[Tensor | None]) -> tuple[list[Any], list[Any]]:
    """Return the items that have a gradient, each with it; and the others."""
    both = list(zip(items, gradients, strict=True))
    return [pair for pair in both if pair[1] is not None], [item for item, gradient in both if gradient is None]
