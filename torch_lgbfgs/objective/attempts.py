"""Work on curvature that may fail. A failure on any rank costs all ranks that one attempt, and nothing else."""

import logging
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, TypeVar

from torch import Tensor

from ..budget import OverBudget
from ..result import Route
from .objective import Objective, Point
from .ranks import FailedElsewhere
from .room import is_out_of_memory

T = TypeVar("T")


class NoCurvature(RuntimeError):
    """This closure gives no curvature, or gives none at this point. The message says why."""


class Failure(NamedTuple):
    reason: str
    is_passing: bool = False  # memory ran out


class ClosureError(Exception):
    """A wrapper for an exception that the user's closure has raised, which is its only argument."""


def attempt(route: Route, objective: Objective, work: Callable[[], T]) -> T | Failure:
    """Run work that may fail, and return its result or a `Failure`. Only the closure's own errors propagate."""
    try:
        with objective.ranks.together():
            return work()
    except ClosureError as error:
        (of_closure,) = error.args
    except NoCurvature as error:
        return Failure(str(error))
    except (OverBudget, FailedElsewhere) as error:
        return Failure(f"the {route} route was dropped, since {error}")
    except Exception as error:
        return Failure(f"the {route} route failed: {tolerated(error)}", is_out_of_memory(error))
    raise of_closure


def evaluate_in_attempt(objective: Objective, x: Tensor, tracer: AbstractContextManager[Any] | None) -> Point:
    with objective.ranks.apart():
        try:
            return objective.evaluate(x, tracer)
        except Exception as error:
            raise ClosureError(error) from None


def tolerated(error: Exception) -> str:
    """Return the message of an error that a step can do without, whatever the device or the tensors lack.

    An error that nobody foresaw is logged, and the tests raise it from there.
    """
    if not (isinstance(error, NoCurvature | OverBudget | NotImplementedError) or is_out_of_memory(error)):
        logging.getLogger("torch_lgbfgs").debug("A step goes on without some curvature.", exc_info=error)
    return first_line(error)


def first_line(error: Exception) -> str:
    return str(error).partition("\n")[0] or type(error).__name__
