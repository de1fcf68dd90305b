"""Work on curvature that may fail. A failure on any rank costs all ranks that one attempt, and nothing else."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

from torch import Tensor

from ..budget import OverBudget
from ..objective.objective import Objective, Point
from ..result import Route
from .calls import NoCurvature, first_line
from .tracer import Tracer

T = TypeVar("T")


class Failure(NamedTuple):
    reason: str


class ClosureError(Exception):
    """The user's closure has raised this error's only argument."""


def attempt(route: Route, objective: Objective, work: Callable[[], T]) -> T | Failure:
    """Run the work. Only the closure's own errors propagate."""
    try:
        with objective.ranks.together():
            return work()
    except ClosureError as error:
        (of_closure,) = error.args
    except NoCurvature as error:
        return Failure(str(error))
    except OverBudget as error:
        return Failure(f"the {route} route was dropped, since {error}")
    except Exception as error:  # the step can do without curvature, whatever the device or the tensors lack
        return Failure(f"the {route} route failed: {first_line(error)}")
    raise of_closure


def evaluate_in_attempt(objective: Objective, x: Tensor, tracer: Tracer | None) -> Point:
    with objective.ranks.apart():
        try:
            return objective.evaluate(x, tracer)
        except Exception as error:
            raise ClosureError(error) from None
