"""Which source of curvature is due, and why the hybrid has no initial matrix."""

from collections.abc import Sequence

from .dense import DenseSource
from .head.source import HeadSource
from .kronecker.source import KroneckerSource
from .source import DEVICE_ERRORS, Built, Declined, Limits, Observation, Progress, Source

# By preference. The first watches the first call.
SOURCES: tuple[type[Source], ...] = (HeadSource, DenseSource, KroneckerSource)


class Renewal:
    def __init__(
        self, kinds: Sequence[type[Source]], limits: Limits, reason: str = "", *, enabled: bool = True
    ) -> None:
        self.sources = {kind.route: kind(limits) for kind in kinds}
        first = self.sources[kinds[0].route]
        first.is_open = enabled
        self.due: Source | None = first if enabled else None
        self.reason = reason

    @property
    def is_head(self) -> bool:
        """Whether the closure is a linear head, as far as anything has shown."""
        return self.sources["head"].is_open

    @property
    def is_closed(self) -> bool:
        return not any(source.is_open for source in self.sources.values())

    def schedule(self, progress: Progress, promised_fall: float, in_use: Source | None) -> None:
        for source in self.sources.values():
            if self.due is None and source.is_open and source.is_due(progress, promised_fall, in_use):
                self.due = source

    def renew(self, source: Source, seen: Observation, progress: Progress) -> Built | Declined:
        self.due, self.reason = None, "the last renewal was interrupted"
        try:
            outcome = source.build(seen, progress)
        except DEVICE_ERRORS as error:
            outcome = source.give_up(error)
        self.reason = "" if isinstance(outcome, Built) else outcome.reason
        if isinstance(outcome, Declined):
            self.due = None if outcome.retreat is None else source
            for other in self.sources.values():
                if outcome.graph and other is not source:
                    reason = other.take_over(outcome.graph, seen.objective.flat, progress)
                    self.reason += reason and f", and {reason}"
        return outcome

    def objective_changed(self) -> None:
        for source in self.sources.values():
            source.objective_changed()
