"""Limited-memory Greedy BFGS as a drop-in for `torch.optim.LBFGS`."""

from .fitting import minimize
from .inference.estimate import covariance
from .inference.result import Covariance
from .optimizer import LGBFGS
from .result import ConvergenceWarning, Result, StopReason

__version__ = "0.2.0"
__all__ = ["LGBFGS", "ConvergenceWarning", "Covariance", "Result", "StopReason", "covariance", "minimize"]
