"""The `torch.optim` contract: arguments, groups, `step` and `state_dict`."""

import inspect
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from itertools import chain, repeat
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT

from . import checkpoint
from .compat.totals import Totals
from .objective.closure import Closure, as_number
from .objective.constraints import box_of
from .objective.ranks import Ranks
from .options import (
    DEFAULT_SEARCH,
    DEFAULT_TOLERANCES,
    LEFT_OUT,
    SHARED,
    Bounds,
    choice,
    number,
    rate,
    read_bounds,
    read_constraints,
    read_options,
    refuse,
    same,
)
from .result import Result, StopReason
from .saved import LATER_OPTIONS, save_run
from .step.loop import Step
from .step.messages import describe_fault
from .step.opening import Member, open_step
from .step.reporting import Callback, Reporter
from .step.run import Run
from .trace.modes import uncompiled


class LGBFGS(Optimizer):
    """Limited-memory Greedy BFGS, with the interface of `torch.optim.LBFGS`.

    Each iteration moves along −H∇f, where H is an inverse BFGS matrix. The default method starts H
    from greedy pairs (eᵢ, ∇²f eᵢ), which it takes from the closure as it is, and adds secant pairs.
    For a network it starts H from Kronecker products that it fits to the secant pairs. On a sum of squares
    it takes turns with Levenberg-Marquardt iterations.

    Example:
        >>> x, y = torch.eye(3), torch.arange(3)
        >>> head = torch.nn.Linear(3, 3)
        >>> optimizer = LGBFGS(head.parameters(), max_iter=100, weight_decay=1e-2)
        >>> def closure():
        ...     optimizer.zero_grad()
        ...     loss = torch.nn.functional.cross_entropy(head(x), y)
        ...     loss.backward()
        ...     return loss
        >>> first_loss = optimizer.step(closure)
        >>> round(optimizer.result.loss, 2), optimizer.result.route
        (0.18, 'head')

    Args:
        params: tensors, or groups of them. Groups may differ in `lr`, `weight_decay`, `bounds` and `l1_penalty`.
        lr: with no line search, the factor of every step. With one, the length of the first trial
            while nothing is known of the curvature. 0 holds a group still. If `line_search_fn` is left out,
            a value below 1 also sets the steps on mini-batches, and on heads that have no unique minimiser.
        max_iter: iterations per step. A Levenberg-Marquardt iteration counts as several.
        max_eval: calls of the closure per step, exceeded only to finish the first iteration.
            None means 1.25 × `max_iter`, or 5 × `max_iter` for the paper's method.
        tolerance_grad: stop when no entry of the gradient is larger. A negative value turns this off.
            With `bounds` or `l1_penalty` that is the smallest subgradient, projected.
            Left out, it also asks that little is left to gain, in any units.
        tolerance_change: stop when an iteration gains less, or less than the loss's last digit, and little is left
            to gain. 0 goes on until rounding ends the fit. Left out, it shrinks to suit a small loss.
        history_size: the most secant pairs to keep. It also sets the memory rule: the state takes
            at most 128 MiB, or what `torch.optim.LBFGS` would hold if that is more.
        line_search_fn: "strong_wolfe", or None for fixed steps.
        maximize: maximise the closure's value.
        weight_decay: adds `weight_decay` / 2 · ‖p‖² to what is minimised.
        bounds: (lower, upper). Each is None, a number, or a tensor that broadcasts to each parameter.
            The closure is never called outside them.
        l1_penalty: adds `l1_penalty` · ‖p‖₁ to what is minimised. Zeros are exact.
        method: "hybrid", or "paper" for Algorithm 1 of the reference.
        greedy_size: τ, the greedy pairs per block. None follows the memory rule, and 0 is plain L-BFGS.
        lipschitz: for "paper", the L of B₀ = L·I. None estimates it at the starting point.
        subset: for "paper", where greedy pairs lie: "adaptive", "fixed" (the first τ coordinates),
            a list of coordinates, or a (d, τ) tensor with orthonormal columns.
        correction: for "paper", C_M; or (C_M, δ₀, q), which adds δ₀qᵗ to the correction.
        callback: called with a `Result` after each iteration. A true return value ends the step.
        progress: show a progress bar for each step.
        process_group: a `torch.distributed` group. The objective is the mean of its ranks' losses.
            A model under `DistributedDataParallel` needs none.

    Attributes:
        result: the `Result` of the last step, or None before the first.

    Reference:
        Gao, Mokhtari and Koppel, "Limited-Memory Greedy Quasi-Newton Method with Non-asymptotic
        Superlinear Convergence Rate".
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1,
        max_iter: int = 20,
        max_eval: int | None = None,
        tolerance_grad: float = DEFAULT_TOLERANCES["tolerance_grad"],
        tolerance_change: float = DEFAULT_TOLERANCES["tolerance_change"],
        history_size: int = 100,
        line_search_fn: str | None = DEFAULT_SEARCH,
        *,
        maximize: bool = False,
        weight_decay: float = 0.0,
        bounds: Bounds | None = None,
        l1_penalty: float = 0.0,
        method: str = "hybrid",
        greedy_size: int | None = None,
        lipschitz: float | None = None,
        subset: str | Sequence[int] | Tensor = "adaptive",
        correction: float | tuple[float, float, float] = 0.0,
        callback: Callback | None = None,
        progress: bool = False,
        process_group: "torch.distributed.ProcessGroup | None" = None,
    ) -> None:
        if callback is not None and not callable(callback):
            refuse("callback", "None or a function of one Result", callback)
        defaults = {
            "lr": lr, "max_iter": max_iter, "max_eval": max_eval, "tolerance_grad": tolerance_grad,
            "tolerance_change": tolerance_change, "history_size": history_size, "line_search_fn": line_search_fn,
            "maximize": maximize, "weight_decay": weight_decay, "method": method, "greedy_size": greedy_size,
            "lipschitz": lipschitz, "subset": subset, "correction": correction, "bounds": bounds,
            "l1_penalty": l1_penalty,
        }  # fmt: skip
        flags = {flag: defaults[name] is default for flag, (name, default) in LEFT_OUT.items()}
        super().__init__(params, plain(defaults | flags))
        self.defaults = as_arguments(self.defaults)
        if not self._params:
            refuse("params", "at least one tensor", [])
        self.result: Result | None = None
        self._callback = callback
        self._progress = choice("progress", progress, (False, True))
        self._ranks = Ranks(process_group, self._params[0].device)
        self._run: Run | None = None

    @property
    def _params(self) -> list[Tensor]:
        """The parameters, under the name that scripts written for torch.optim.LBFGS read."""
        return [p for group in self.param_groups for p in group["params"]]

    def _inherited(self, name: str) -> Callable[..., Any]:
        """Return this method of the base class, without the wrapper that takes seconds to import the compiler."""
        return partial(uncompiled(inspect.unwrap(getattr(super(), name).__func__)), self)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group, which may have its own `lr`, penalties and `bounds`. The memory starts afresh."""
        if self.param_groups and isinstance(param_group, dict):
            first = self.param_groups[0]
            param_group = {name: first[name] for name in SHARED} | param_group
        self._inherited("add_param_group")(param_group)
        group = self.param_groups.pop()  # until it has passed
        group.update(plain(group))
        for name in SHARED if self.param_groups else ():
            if not same(group[name], self.param_groups[0][name]):
                refuse(name, "the same in all parameter groups", group[name])
        for p in group["params"]:
            if any(kind.__name__ == "DTensor" for kind in type(p).__mro__):  # importing it would take a second
                raise ValueError(
                    "params must not be sharded, as FSDP2 and DTensor shard them: replicate them instead, with "
                    "DistributedDataParallel or process_group="
                )
            if p.layout != torch.strided or not (p.is_floating_point() or p.is_complex()):
                refuse("params", "dense floating-point or complex tensors", f"{p.dtype}, {p.layout}")
        read_constraints(group, group["params"])
        self.param_groups.append(group)

    def step(self, closure: Callable[[], Any]) -> Any:  # type: ignore[override]
        """Run up to `max_iter` iterations, and return what the closure returned first.

        The closure computes the loss, calls `backward` and returns the loss. If it calls no `backward`, the
        optimizer does. If it raises, the exception propagates and the parameters hold the last accepted point.
        """
        if not callable(closure):
            refuse("closure", "a function that computes the loss, calls backward and returns the loss", closure)
        # A compiler has nothing to gain here. Code that the closure has compiled still runs compiled.
        return uncompiled(self._step)(closure)

    def _step(self, closure: Callable[[], Any]) -> Any:
        options, params, grad_mode = read_options(self.param_groups[0]), self._params, torch.is_grad_enabled()
        members, call = members_of(self.param_groups), Closure(closure, params)
        totals = Totals(self.state[params[0]], call)
        with call.isolated(), ExitStack() as on_exit:
            on_exit.callback(totals.count_calls)
            # Frameworks move the model after the optimizer is built, so the device is read at each step.
            opening = open_step(call, members, options, self._run, Ranks(self._ranks.group, params[0].device))
            first_loss = call.returned
            if opening is None:
                reason = StopReason.NO_PARAMETERS
                self.result = Result(reason, as_number(first_loss), 0.0, 0, call.calls, 0, "secant", reason.value)
                return first_loss
            self._run, objective, point = opening
            reporter = Reporter(self._callback, grad_mode, self._progress, options.max_iter, objective.ranks)
            step = Step(self._run, objective, options, point, reporter, totals)
            try:
                step.take()
            finally:
                self.result = step.result()
        if (gradient := step.gradient_fault()) is not None:
            fault = describe_fault(gradient, self._run.flat, self._run.active, [member.name for member in members])
            warnings.warn(f"LGBFGS could not move to a lower point. There {fault}", RuntimeWarning, stacklevel=2)
        return first_loss

    def zero_grad(self, set_to_none: bool = True) -> None:
        """As in `torch.optim.Optimizer`, without the wrappers that a small closure would pay for."""
        if not set_to_none:
            return super().zero_grad(set_to_none=False)
        for group in self.param_groups:
            for p in group["params"]:
                p.grad = None
        return None

    # Both methods work through hooks of their own, so that the user's hooks see the whole checkpoint.

    def state_dict(self) -> dict[str, Any]:
        """A snapshot in tensors and plain values, which `torch.load(weights_only=True)` accepts."""
        pack = lambda _, state_dict: checkpoint.pack(state_dict, self._params, self._current_run())
        with self.register_state_dict_post_hook(pack, prepend=True):
            return self._inherited("state_dict")()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load a checkpoint of LGBFGS or of torch.optim.LBFGS. One that is refused changes nothing."""
        run = None

        def unpack(_: Optimizer, state_dict: dict[str, Any]) -> dict[str, Any]:
            nonlocal run
            remainder, run = checkpoint.unpack(state_dict, self._params, self.param_groups)
            return remainder

        def install(_: Optimizer) -> None:
            self._run = run

        with (
            self.register_load_state_dict_pre_hook(unpack),
            self.register_load_state_dict_post_hook(install, prepend=True),
        ):
            self._inherited("load_state_dict")(state_dict)

    def _current_run(self) -> Run | None:
        """Return the run, unless the options or the parameters have changed so that the next step would drop it."""
        run = self._run
        fits = run is not None and run.fits(self._params, run.active, read_options(self.param_groups[0]))
        return run if fits else None

    def __getstate__(self) -> dict[str, Any]:
        """A process group may be copied, but not pickled. Without one, no private class is named."""
        run, ranks = self._current_run(), self._ranks if self._ranks.group is not None else None
        own = {"result": self.result, "_callback": self._callback, "_progress": self._progress, "_team": ranks}
        return super().__getstate__() | own | {"_saved_run": run and save_run(run)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({name: value for name, value in state.items() if name not in ("_saved_run", "_team")})
        for group in self.param_groups:
            group.update(LATER_OPTIONS | group)
        flags = {flag: self.param_groups[0][flag] for flag in LEFT_OUT}
        self.defaults = as_arguments(LATER_OPTIONS | flags | self.defaults)
        if "_saved_run" in state:  # `load_state_dict` comes through here too, without it
            params = self._params
            self._ranks = state["_team"] or Ranks(None, params[0].device)
            self._run = checkpoint.restore(state["_saved_run"], params, read_options(self.param_groups[0]))


def members_of(groups: Sequence[dict[str, Any]]) -> list[Member]:
    members, seen = [], set()
    for group in groups:
        lr, decay = rate(group["lr"]), number("weight_decay", group["weight_decay"])
        bounds, l1_penalty = read_constraints(group, group["params"])
        for p, name in zip(group["params"], chain(group.get("param_names", ()), repeat("")), strict=False):
            member = Member(p, lr, decay, bounds and box_of(bounds, p), l1_penalty, name)
            members.append(Member(p) if p in seen else member)  # a tied one may be listed twice
            seen.add(p)
    return members


def as_arguments(defaults: dict[str, Any]) -> dict[str, Any]:
    """Return the constructor's arguments alone. One that was left out is the default's own object again."""
    arguments = {name: value for name, value in defaults.items() if name not in (*LEFT_OUT, "differentiable")}
    for flag, (name, default) in LEFT_OUT.items():
        if defaults[flag] and defaults[name] == default:
            arguments[name] = default
    return arguments


def plain(group: dict[str, Any]) -> dict[str, Any]:
    """Return a group's options, checked and in plain types. A tensor `lr` is kept, so schedulers can write to it."""
    checked = vars(read_options(group))
    number("lr", group["lr"])  # only a scheduler may take it below zero
    number("l1_penalty", group["l1_penalty"])
    rates = {name: group[name] for name in ("lr", "weight_decay", "l1_penalty")}
    checked |= {"bounds": read_bounds(group["bounds"])}
    return checked | {name: value if isinstance(value, Tensor) else float(value) for name, value in rates.items()}
