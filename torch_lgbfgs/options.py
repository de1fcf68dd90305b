"""The optimizer's arguments, checked and gathered into one record."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any, NoReturn

import torch
from torch import Tensor

SubsetOption = str | list[int] | Tensor
Bounds = tuple[float | Tensor | None, float | Tensor | None]


# These are plain values, but objects of their own, so that `is` tells them from equal values that the caller gives.
DEFAULT_SEARCH = "_".join(("strong", "wolfe"))
DEFAULT_TOLERANCES = {"tolerance_grad": float("1e-7"), "tolerance_change": float("1e-9")}
# For each flag of a group that says that an argument was left out: the argument and its default.
LEFT_OUT = {
    "default_search": ("line_search_fn", DEFAULT_SEARCH),
    "default_tolerance_grad": ("tolerance_grad", DEFAULT_TOLERANCES["tolerance_grad"]),
    "default_tolerance_change": ("tolerance_change", DEFAULT_TOLERANCES["tolerance_change"]),
}


@dataclass(frozen=True)
class Options:
    """The arguments that all parameter groups share. `LGBFGS` documents them."""

    max_iter: int
    max_eval: int
    tolerance_grad: float
    tolerance_change: float
    history_size: int
    line_search_fn: str | None
    maximize: bool
    method: str
    greedy_size: int | None
    lipschitz: float | None
    subset: SubsetOption
    correction: float | tuple[float, ...]
    default_search: bool  # `line_search_fn` was left out, so the script may be written for torch's fixed steps
    default_tolerance_grad: bool  # it was left out, and has not been changed since
    default_tolerance_change: bool

    @property
    def corrections(self) -> tuple[float, ...]:
        """The paper's C_M, δ₀ and q."""
        return self.correction if isinstance(self.correction, tuple) else (self.correction, 0.0, 0.0)

    @property
    def reserved_calls(self) -> int:
        """The calls that an iteration needs outside its line search, as for the paper's diagonal and pair."""
        return 2 + (self.corrections[0] > 0) if self.method == "paper" else 0

    def shares_memory_with(self, other: "Options") -> bool:
        """Return whether curvature that was learned under `other` can be used under these options."""
        names = ("history_size", "line_search_fn", "maximize", "method", "greedy_size", "lipschitz", "subset")
        return all(same(getattr(self, name), getattr(other, name)) for name in names)


SHARED = tuple(field.name for field in fields(Options))


def same(a: object, b: object) -> bool:
    if isinstance(a, Tensor) or isinstance(b, Tensor):
        return a is b or (isinstance(a, Tensor) and isinstance(b, Tensor) and torch.equal(a, b))
    return a == b


def refuse(name: str, allowed: str, value: object) -> NoReturn:
    shown = f"a tensor of shape {tuple(value.shape)}" if isinstance(value, Tensor) and value.dim() else repr(value)
    raise ValueError(f"{name} must be {allowed}; got {shown}")


def number(name: str, value: Any, *, signed: bool = False) -> float:
    plain = value.item() if isinstance(value, Tensor) and value.numel() == 1 else value
    if not isinstance(plain, Real) or not math.isfinite(plain) or (plain < 0 and not signed):
        refuse(name, "a finite number" if signed else "a finite number, 0 or more", value)
    return float(plain)


def rate(value: Any) -> float:
    """A scheduler may leave lr below zero, by rounding or by a step past its end. That counts as zero."""
    if isinstance(value, Tensor) and value.numel() != 1:
        refuse("lr", "one number (a Tensor lr must be 1-element)", value)
    return max(number("lr", value, signed=True), 0.0)


def tolerance(name: str, value: Any) -> float:
    return float(value) if isinstance(value, Real) and math.isinf(value) else number(name, value, signed=True)


def count(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Real) or value % 1 != 0 or value < least:
        refuse(name, f"a whole number, {least} or more", value)
    return math.trunc(float(value))


def choice(name: str, value: Any, allowed: tuple[Any, ...]) -> Any:
    if isinstance(value, Tensor) or value not in allowed:
        refuse(name, " or ".join(map(repr, allowed)), value)
    return allowed[allowed.index(value)]


def read_subset(value: Any) -> SubsetOption:
    allowed = '"adaptive", "fixed", distinct coordinates (0 or more), or a (d, τ) tensor with orthonormal columns'
    if isinstance(value, str):
        return value if value in ("adaptive", "fixed") else refuse("subset", allowed, value)
    if isinstance(value, Tensor) and value.is_floating_point():
        if value.dim() != 2 or value.numel() == 0:
            refuse("subset", allowed, value)
        gram = value.T @ value
        gram.diagonal().sub_(1)
        if not gram.abs().max() <= torch.finfo(value.dtype).eps ** 0.5:
            refuse("subset", allowed, value)
        return value.detach() if value.requires_grad else value
    items = value.tolist() if hasattr(value, "tolist") else value
    if (
        not isinstance(items, Sequence)
        or not all(isinstance(i, Integral) and not isinstance(i, bool) and int(i) >= 0 for i in items)
        or not 0 < len(items) == len(set(items))
    ):
        refuse("subset", allowed, value)
    return [int(i) for i in items]


def read_correction(value: Any) -> float | tuple[float, ...]:
    if not isinstance(value, tuple | list):
        return number("correction", value)
    terms = tuple(number("correction", term) for term in value)
    if len(terms) != 3 or not 0 < terms[2] < 1:
        refuse("correction", "C_M, or (C_M, δ₀, q) with 0 < q < 1", value)
    return terms


def read_bounds(value: Any) -> Bounds | None:
    """Return the bounds in plain types. A tensor is not copied, so that writing to it moves the bound."""
    if value is None:
        return None
    if not isinstance(value, tuple | list) or len(value) != 2:
        refuse("bounds", "None or a pair (lower, upper)", value)
    lower, upper = (
        read_side(name, side, wrong)
        for name, side, wrong in zip(("lower", "upper"), value, (math.inf, -math.inf), strict=True)
    )
    return lower, upper


def read_side(name: str, side: Any, wrong: float) -> float | Tensor | None:
    if side is None:
        return None
    if not isinstance(side, Real | Tensor) and hasattr(side, "__array__"):
        side = torch.tensor(side.__array__().tolist(), dtype=torch.float64)
    if not isinstance(side, Real | Tensor) or (
        isinstance(side, Tensor) and (side.is_complex() or side.layout != torch.strided)
    ):
        refuse(f"the {name} side of bounds", "None, a real number or a dense real tensor", side)
    side = (side.detach() if side.requires_grad else side) if isinstance(side, Tensor) else float(side)
    if torch.as_tensor((side != side) | (side == wrong)).any():
        refuse(f"the {name} side of bounds", f"free of NaN and of {wrong:+}", side)
    return side


def read_constraints(group: Mapping[str, Any], params: Sequence[Tensor]) -> tuple[Bounds | None, float]:
    """A group's `bounds` and `l1_penalty`, checked against its parameters. Bounds with no side count as None."""
    bounds, l1_penalty = read_bounds(group["bounds"]), number("l1_penalty", group["l1_penalty"])
    sides = [side for side in bounds or () if side is not None]
    if not (sides or l1_penalty):
        return None, 0.0
    name = "bounds" if sides else "l1_penalty"
    if group["method"] == "paper":
        raise ValueError(f'{name} cannot be used with method="paper", which is for smooth problems')
    shapes = [side.shape for side in sides if isinstance(side, Tensor)]
    for p in params:
        if p.is_complex():
            raise ValueError(f"{name} cannot be used with complex parameters: give those a group of their own")
        for shape in shapes:
            if len(shape) > p.dim() or any(n not in (1, m) for n, m in zip(shape[::-1], p.shape[::-1], strict=False)):
                raise ValueError(
                    f"bounds of shape {tuple(shape)} do not broadcast to a parameter of shape {tuple(p.shape)}"
                )
    if len(sides) == 2 and params:
        lower, upper = (side.cpu() if isinstance(side, Tensor) else side for side in sides)
        if crossed := int(torch.as_tensor(lower > upper).sum()):
            where = f"in {crossed} of their entries" if shapes else f"with {sides[0]} > {sides[1]}"
            raise ValueError(f"bounds must have lower <= upper; got lower > upper {where}")
    return bounds if sides else None, l1_penalty


def is_left_out(group: Mapping[str, Any], name: str) -> bool:
    return (
        choice(f"default_{name}", group[f"default_{name}"], (False, True)) and group[name] == DEFAULT_TOLERANCES[name]
    )


def read_options(group: Mapping[str, Any]) -> Options:
    """Check one parameter group. The record holds plain values, which `torch.load` accepts."""
    rate(group["lr"])
    number("weight_decay", group["weight_decay"])
    method = choice("method", group["method"], ("hybrid", "paper"))
    max_iter = count("max_iter", group["max_iter"], 0)
    max_eval, greedy_size, lipschitz = group["max_eval"], group["greedy_size"], group["lipschitz"]
    if max_eval is None:  # an iteration of the paper's method calls the closure up to four times
        max_eval = max(1, max_iter * 5 // 4 if method == "hybrid" else max_iter * 5)
    if lipschitz is not None and not number("lipschitz", lipschitz, signed=True) > 0:
        refuse("lipschitz", "None or a number above 0", lipschitz)
    options = Options(
        max_iter=max_iter,
        max_eval=count("max_eval", max_eval, 1),
        tolerance_grad=tolerance("tolerance_grad", group["tolerance_grad"]),
        tolerance_change=tolerance("tolerance_change", group["tolerance_change"]),
        history_size=count("history_size", group["history_size"], 1),
        line_search_fn=choice("line_search_fn", group["line_search_fn"], ("strong_wolfe", None)),
        maximize=choice("maximize", group["maximize"], (False, True)),
        method=method,
        greedy_size=None if greedy_size is None else count("greedy_size", greedy_size, int(method == "paper")),
        lipschitz=None if lipschitz is None else float(lipschitz),
        subset=read_subset(group["subset"]),
        correction=read_correction(group["correction"]),
        default_search=choice("default_search", group["default_search"], (False, True)),
        default_tolerance_grad=is_left_out(group, "tolerance_grad"),
        default_tolerance_change=is_left_out(group, "tolerance_change"),
    )
    if method == "hybrid":
        for name, default in (("lipschitz", None), ("subset", "adaptive"), ("correction", 0.0)):
            if not same(getattr(options, name), default):
                refuse(name, f'{default!r} unless method="paper"', group[name])
    if not isinstance(options.subset, str):
        size = options.subset.shape[1] if isinstance(options.subset, Tensor) else len(options.subset)
        if options.greedy_size not in (None, size):
            refuse("greedy_size", f"None or the size of subset, {size}", greedy_size)
    return options
