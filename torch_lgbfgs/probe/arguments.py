"""The checks of a probe's arguments, which run before it reads any data."""

from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import torch

from ..options import refuse
from .inputs import plain


class Arguments(NamedTuple):
    values: list[float]  # of C
    is_sweep: bool
    device: torch.device | None


def read_arguments(probe: Any) -> Arguments:
    values = np.asarray(plain(probe.C))
    if values.dtype.kind not in "uif" or values.ndim > 1 or not values.size or not (values > 0).all():
        refuse("C", "a number above 0, or a sequence of them", probe.C)
    if not (isinstance(probe.l1_ratio, Real) and 0 <= float(probe.l1_ratio) <= 1):
        refuse("l1_ratio", "a number from 0 to 1", probe.l1_ratio)
    if probe.tol is not None and not (isinstance(probe.tol, Real) and float(probe.tol) >= 0):
        refuse("tol", "None or a number that is not negative", probe.tol)
    for name in ("max_iter", "verbose"):
        if not (isinstance(value := getattr(probe, name), Integral | np.bool_) and int(value) >= 0):
            refuse(name, "an integer that is not negative", value)
    for name in ("fit_intercept", "warm_start"):
        if not isinstance(value := getattr(probe, name), bool | np.bool_):
            refuse(name, "True or False", value)
    weight = probe.class_weight
    if not (weight is None or isinstance(weight, dict) or (isinstance(weight, str) and weight == "balanced")):
        refuse("class_weight", 'None, "balanced" or a dict from labels to weights', weight)
    device = None if probe.device is None else usable_device(probe.device)
    return Arguments(values.astype(float).ravel().tolist(), values.ndim == 1, device)


def usable_device(name: Any) -> torch.device:
    try:
        device = torch.device(name)
        torch.zeros(1, device=device).item()
    except Exception as error:  # each backend has its own kind
        raise ValueError(f"the device {name!r} cannot be used: {str(error).splitlines()[0].split('. ')[0]}") from None
    return device
