"""Running a source's work so that a failure, on any rank, costs all ranks that one attempt."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from ..objective.objective import Objective
from ..watch.calls import first_line
from ..watch.watcher import NoCurvature
from .source import Built, Declined, Observation, Seen, Source, Trials

T = TypeVar("T")


def attempt(source: Source, objective: Objective, work: Callable[[], T]) -> T | Declined:
    try:
        with objective.ranks.together():
            return work()
    except NoCurvature as error:
        return Declined(str(error))
    except StopIteration:  # the end of a source's trials
        raise
    except Exception as error:  # the step can do without any source, whatever the device or the tensors lack
        return Declined(f"the {source.route} route failed: {first_line(error)}")


def outcome_of(source: Source, seen: Observation) -> Built | Declined | Seen:
    found: Built | Declined | Trials = attempt(source, seen.objective, partial(source.build, seen))
    return found if isinstance(found, Built | Declined) else run_trials(source, seen.objective, found)


def run_trials(source: Source, objective: Objective, trials: Trials) -> Seen | Declined:
    """The closure's own errors are no source's, so it is called outside the attempts."""
    seen: Any = None
    while True:
        try:
            if isinstance(x := attempt(source, objective, partial(trials.send, seen)), Declined):
                return x
        except StopIteration as end:
            price = 0 if objective.calls_left <= 0 else None  # running out of calls is not the source's failure
            return end.value or Declined(f"the {source.route} route found no lower point", price=price)
        watcher = seen = source.watcher(objective, 0)
        seen = Seen(objective.evaluate(x, watcher), watcher)
