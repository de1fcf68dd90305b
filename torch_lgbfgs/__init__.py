"""Limited-memory Greedy BFGS as a drop-in for `torch.optim.LBFGS`."""

from .optimizer import LGBFGS
from .result import Result, StopReason

__version__ = "0.2.0"
__all__ = ["LGBFGS", "Result", "StopReason"]
