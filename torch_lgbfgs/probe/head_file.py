"""The file in which the command saves a head. It holds tensors and plain values, and keys are only ever added."""

import io
import math
import os
import pickle
from typing import Any, NamedTuple

import torch

from .head import Coefficients


class HeadFile(NamedTuple):
    """The fields that have a default are missing from the oldest files."""

    weight: torch.Tensor  # (classes, features); two classes have two outputs
    bias: torch.Tensor
    classes: list[Any]
    l2: float
    rows: int | None = None  # that it was fitted to
    columns: list[str] | None = None  # the features' names, if they came from a table
    multilabel: bool = False  # each output has a sigmoid of its own
    backbone: str | None = None  # that made the features, if they came from images

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "HeadFile":
        """Read a head file. Any other file raises a ValueError."""
        problem = "it is no head file of lgbfgs-probe"
        try:
            saved = torch.load(path, map_location="cpu", weights_only=True)
            head = cls(**{name: saved[name] for name in cls._fields if name in saved})
            is_sound = head.weight.dim() == 2 and head.bias.shape == (len(head.weight),) == (len(head.classes),)
        except FileNotFoundError:
            raise
        except (OSError, pickle.UnpicklingError, EOFError, RuntimeError, LookupError, TypeError, AttributeError):
            raise ValueError(f"{problem}, or it is damaged") from None
        if not (is_sound and head.weight.isfinite().all() and head.bias.isfinite().all()):
            raise ValueError(f"{problem}: its weights are not finite, or do not match its classes")
        return head

    def as_bytes(self) -> bytes:
        torch.save(self._asdict(), file := io.BytesIO())
        return file.getvalue()

    @property
    def is_binary(self) -> bool:
        return len(self.classes) == 2 and not self.multilabel

    @property
    def C(self) -> float:
        """The `C` with which `LinearProbe` has the same minimiser."""
        return (1 + self.is_binary) / (self.l2 * self.rows) if self.rows else math.nan

    def coefficients(self) -> Coefficients:
        """Return them as `LinearProbe` has them, with one output for two classes."""
        parts = (self.weight.double(), self.bias.double())
        return Coefficients(*(part[1:] - part[:1] if self.is_binary else part for part in parts))
