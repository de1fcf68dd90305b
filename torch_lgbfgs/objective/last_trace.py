"""The last traced evaluation of a step, until a solver takes it. No more than one is held."""

from typing import Any


class LastTrace:
    def __init__(self) -> None:
        self._point: Any = None
        self._tracer: Any = None

    def keep(self, point: Any, tracer: Any) -> None:
        self.drop()
        self._point, self._tracer = point, tracer

    def take(self, point: Any, kind: type) -> Any:
        """Return the tracer if it saw this very point and is of this kind, and otherwise None."""
        if self._point is not point or not isinstance(self._tracer, kind):
            return None
        tracer = self._tracer
        self._point = self._tracer = None
        return tracer

    def drop(self) -> None:
        if self._tracer is not None:
            self._tracer.let_go()
        self._point = self._tracer = None
