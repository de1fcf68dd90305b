"""Memory from an earlier objective. It is kept on trial, and dropped when it misleads."""

from ..objective.flat import max_abs
from ..objective.objective import Point
from ..search.line import Line
from .model import Model

PAIRS_AFTER_CHANGE = 10  # on a head, whose curvature moves with its logits; others keep all, as torch does
MISLEADING = 20  # it goes if its step is too long or too short by this factor; less drops good memory too


def inherit(model: Model) -> None:
    if model.scheduler.is_head:
        model.keep_pairs(PAIRS_AFTER_CHANGE)
    model.from_earlier_objective = not model.is_empty
    model.scheduler.objective_changed()


def judge(model: Model, line: Line, found: Point) -> None:
    if model.from_earlier_objective:
        step = max_abs(found.x - line.start.x) / max_abs(line.direction)
        if not 1 / MISLEADING < step < MISLEADING:
            drop(model)


def drop(model: Model) -> None:
    if model.from_earlier_objective:
        model.from_earlier_objective = False
        model.keep_pairs(0)
        model.drop_initial("the objective changed, and a renewal would not have paid yet")
