"""`LinearProbe`: logistic regression on frozen features, as a scikit-learn classifier."""

import sys

try:
    from sklearn.utils.validation import validate_data as _  # noqa: F401
except ImportError as error:
    if sys.argv[:1] != ["-m"] or __name__ not in sys.orig_argv:  # the command names its own extra
        raise ImportError(
            'LinearProbe needs scikit-learn 1.6 or later, which is the extra "sklearn" of torch-lgbfgs: '
            'pip install ".[sklearn]" in its clone, or pip install scikit-learn'
        ) from error
else:
    from .estimator import LinearProbe

__all__ = ["LinearProbe"]
