"""The one trace of an objective, which says whether its closure is a head, rows, or opaque.

The same call also yields a head's first rows, so that its first preconditioner takes no further call.
"""

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ..objective.attempts import Failure, NoCurvature, attempt, tolerated
from ..objective.flat import FEW
from ..objective.objective import Objective, Point
from ..objective.structure import Head, Opaque, Rows, Shape, Structure
from ..work import Work
from .calls import Function
from .head.chunk import NOT_LINEAR
from .head.forward import NOT_SMOOTH
from .head.tracer import CONVEX_SHARE, HeadTracer
from .meter import Meter
from .passes import Passes
from .rows.form import NOT_A_SUM, form_of, require_single_fit, require_small_sides
from .rows.layout import layouts_of

MOST_KEPT_ENTRIES = 2**22  # of a closure in chunks; more serve larger problems, and take the memory that it saved
NOT_CONVEX_LOSS = "the loss is not convex in the logits"


class IdentifyingTracer(HeadTracer):
    """A tracer of heads that also counts the closure's work, and reads the terms of any other loss."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._meter = Meter()
        self._rows = 0
        self._outputs: Shape = ()
        self._is_generalised_linear = False
        self._not_rows = ""

    def run(self, func: Function, name: str, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        result = super().run(func, name, args, kwargs)
        try:
            if name != "__get__":
                self._meter.count(name, args, kwargs, result)
        except Exception as error:  # a tensor of an unusual kind goes uncounted
            tolerated(error)
        return result

    def before_backward(self, loss: Tensor) -> None:
        super().before_backward(loss)
        may_be_fits = self.has_few_rows and layouts_of(self.flat.params)
        if self.exact or self.untraceable:
            return
        if may_be_fits or self.own_objection() or self._objection_by(self.sums):
            self._read_terms(loss)
        else:  # an earlier loss was a penalty
            self._outputs = ()

    def _read_terms(self, loss: Tensor) -> None:
        try:
            form = form_of(Passes(), loss, self.objective.sign)
            require_small_sides(form, self.flat.size)
            self._outputs = max(self._outputs, *form.shapes(), key=math.prod)
            require_single_fit(form, self.flat.size, self._is_network(self.forward.shapes()))
            self._rows += form.count_rows(self.flat.params)
            self._is_generalised_linear = not form.is_quadratic and form.has_linear_model()
        except Exception as error:
            self._not_rows = tolerated(error)

    def _is_network(self, shapes: Sequence[Shape]) -> bool:
        return self.flat.size > FEW and (self.forward.has_hidden_layer or sum(len(each) > 1 for each in shapes) > 1)

    def _objection_by(self, sums: Tensor) -> str:
        """Return why logits with these sums of their curvature are no head. Few parameters are a model's."""
        if self.has_others and not sums[1] > CONVEX_SHARE * sums[0]:  # they are hidden units
            return NOT_LINEAR
        return "" if self.exact or self.flat.size > FEW or self.is_convex(sums) else NOT_CONVEX_LOSS

    def structure(self) -> Structure:
        """Return the same kind of record on all ranks. Raises NoCurvature if this call cannot tell."""
        if self.mishap:
            raise NoCurvature(self.mishap)
        ranks, meter = self.objective.ranks, self._meter
        shapes = self.forward.shapes()
        if not ranks.agree([hash(shapes) % 2**62]):
            shapes = tuple((size,) for size in self.flat.sizes)
        flags = [
            bool(self.untraceable or not self.values),
            len(self.values) > 1 and meter.held > MOST_KEPT_ENTRIES,
            self.untraceable == NOT_SMOOTH,
            self._is_network(shapes),
            bool(self._not_rows),
            self._is_generalised_linear,
        ]
        is_hidden, is_chunked, has_kinks, is_network, lacks_terms, is_linear = map(bool, ranks.maximum(flags))
        graph, call = (Work(*ranks.maximum(work.counts())) for work in (meter.graph, meter.graph + meter.others))
        held, rows = ranks.maximum([meter.held, self._rows])
        known = graph, call, held, not is_hidden, not is_chunked, not has_kinks, is_network, shapes, self._outputs
        sums = self.agreed_sums()
        if not (not_a_head := self.objection() or self._objection_by(sums)):
            return Head(*known, is_convex=self.is_convex(sums))
        if rows and not (is_hidden or lacks_terms):
            return Rows(*known, not_a_head, count=rows, is_generalised_linear=is_linear)
        return Opaque(*known, not_a_head, self.untraceable or self._not_rows or NOT_A_SUM)


def identify(objective: Objective, point: Point) -> Structure | Failure | None:
    """Note in the objective what its closure is, if the evaluation of this point was traced for that."""
    if (tracer := objective.last_trace.take(point, IdentifyingTracer)) is None:
        return None
    objective.last_trace.keep(point, tracer)  # for a head's rows
    found = attempt("head", objective, tracer.structure)
    if isinstance(found, Structure):
        objective.structure = found
    return found
