"""Tracing one call of a closure, through a `TorchFunctionMode`.

Each operation on a parameter gets a stand-in with the same value, which passes its gradient on.
Derivatives are taken with respect to stand-ins, so `.grad` and the parameters' hooks never see them.
"""

from collections.abc import Sequence
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction
from torch.overrides import TorchFunctionMode

from ..memory.state import State
from ..objective.closure import as_number
from ..objective.flat import max_abs
from ..objective.objective import Objective, Point
from ..objective.room import is_out_of_memory
from ..work import Work
from .calls import (
    Function,
    NoCurvature,
    first_line,
    has_node,
    run_with,
    saved_tensors_are_hooked,
    tensors_in,
    weighted_sum,
    whole_kwargs,
)
from .hooks import Hooks
from .meter import Meter
from .modes import EAGER, IS_TRACED, may_compile
from .passes import Passes

# Blocks couple the coordinates, and would pull those at 0 off their kinks.
NOT_SMOOTH = "an L1 term in the closure is not smooth: pass l1_penalty instead, which is faster and gives exact zeros"
MOST_KEPT_ENTRIES = 2**22  # of a closure in chunks; more serve larger problems, and take the memory that it saved
NO_PASS = "the closure does not call backward"
DIFFERENTIABLE_ATTRIBUTES = {"T", "mT", "H", "mH", "real", "imag"}
HOOKS = {"register_hook", "retain_grad", "grad_fn"}
# These concern the parameter itself, not its value. So do in-place methods.
IDENTITY = {
    "__set__", "__delete__", "__setitem__", "__array__", "__deepcopy__", "__dlpack__", "__format__",
    "__reduce_ex__", "__repr__", "data_ptr", "detach", "is_set_to", "numpy", "storage", "storage_offset",
    "untyped_storage", "register_post_accumulate_grad_hook",
}  # fmt: skip


class Profile(NamedTuple):
    """The most that any rank's closure did in one call."""

    traceable: bool
    is_smooth: bool  # as far as was seen
    passes: int  # calls of backward
    held: int  # entries that its graphs read
    residuals: int  # if Gauss-Newton could serve its loss
    ranks: int
    graph: Work  # forward and backward
    call: Work  # with what is not differentiated
    objection: str = ""  # why it has no residuals
    shape: tuple[int, ...] = ()  # of the outputs of this rank's largest term
    is_generalised_linear: bool = False  # its terms are of linear functions of the parameters, and not all squares

    @property
    def may_be_kept(self) -> bool:
        """Whether its graphs may outlast the call. A closure that accumulates chunks does so to save memory."""
        return self.passes <= 1 or self.held <= MOST_KEPT_ENTRIES

    def state(self) -> State:
        return self._asdict() | {"graph": self.graph.counts(), "call": self.call.counts()}

    @classmethod
    def load(cls, state: State) -> "Profile":
        return cls(**state)._replace(graph=Work(*state["graph"]), call=Work(*state["call"]))


class Tracer(TorchFunctionMode):
    """The base of all tracers.

    Unless it `may_rerun_hooks`, a tracer gives up wherever differentiating would run the user's code an extra time.
    """

    def __init__(self, objective: Objective, may_rerun_hooks: bool) -> None:
        super().__init__()
        self.objective = objective
        self.flat = objective.flat
        self.may_rerun_hooks = may_rerun_hooks
        self.untraceable = ""  # why; once set, the closure runs as if untraced
        self.lacked_memory = False  # which may pass
        self._values: list[Tensor] = []  # of all that backward was called on
        self.backward_calls = 0  # the closure's own
        self.meter = Meter()
        self.passes = Passes()  # ours
        self.residuals = 0
        self.residual_shape: tuple[int, ...] = ()
        self.form_objection = ""  # why a loss has no residuals
        self.is_generalised_linear = False
        self._numbers = {id(p): number for number, p in enumerate(self.flat.params) if p.requires_grad}
        self._delivered: list[Tensor | None] = [None] * len(self.flat.params)
        self._largest_delivery = 0.0
        self.hooks = Hooks()
        self._in_backward = self._is_eager = False
        self._cleanup = ExitStack()

    def stand_in(self, number: int) -> Tensor:
        raise NotImplementedError

    def before_backward(self, loss: Tensor) -> None:
        raise NotImplementedError

    def apply(self, func: Function, name: str, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        return func(*args, **kwargs)

    def differentiate(self, func: Function, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        """Run the closure's own call of `backward` or `grad`."""
        return func(*args, **kwargs)

    def __enter__(self) -> "Tracer":
        self._is_eager = self.may_rerun_hooks or may_compile()  # the paper's method gets no second look
        if self._is_eager:
            self._cleanup.enter_context(EAGER)
        self._cleanup.callback(IS_TRACED.reset, IS_TRACED.set(True))
        return super().__enter__()

    def __exit__(self, *exception: Any) -> None:
        try:
            super().__exit__(*exception)
        finally:
            self._cleanup.close()

    def require_eager(self) -> None:
        """Raises on all ranks if a closure imported the compiler, which may have hidden some of this one call."""
        if self.objective.ranks.any(may_compile() and not self._is_eager):
            raise NoCurvature("the closure began to use the compiler while it was traced")

    def __torch_function__(
        self, func: Function, types: Any, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs, name = whole_kwargs(func, kwargs), getattr(func, "__name__", "")
        result = self._run(func, name, args, kwargs)
        with suppress(Exception):  # a tensor of an unusual kind goes uncounted
            if func is torch.autograd.grad and kwargs.get("create_graph"):
                self.meter.count_derivative(args[0], result)
            elif name != "__get__":
                self.meter.count(name, args, kwargs, result)
        return result

    def _run(self, func: Function, name: str, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        if self.untraceable:
            return func(*args, **kwargs)
        if func is Tensor.backward or func is torch.autograd.backward:
            return self._backward(func, args, kwargs)
        if func is torch.autograd.grad:
            return self.differentiate(func, args, kwargs)
        if is_attribute := name == "__get__":
            name = getattr(getattr(func, "__self__", None), "__name__", "")
        if name in HOOKS:
            return self._hook(func, name, args, kwargs)
        if (
            not torch.is_grad_enabled()
            or name in IDENTITY
            or (is_attribute and name not in DIFFERENTIABLE_ATTRIBUTES)
            or (name.endswith("_") and not name.endswith("__") and self._is_first(args, kwargs))
        ):
            return func(*args, **kwargs)
        return self._operate(func, name, args, kwargs)

    def _hook(self, func: Function, name: str, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        tensor = args[0]
        if self.may_rerun_hooks or tensor.is_leaf:
            return func(*args, **kwargs)
        if name == "register_hook":
            return func(tensor, self.hooks.wrap(args[1] if len(args) > 1 else kwargs["hook"]))
        if name == "retain_grad":
            self.hooks.retaining.append(tensor)
        else:
            self.untraceable = "the closure reads grad_fn, through which it may hook into its autograd graph"
        return func(*args, **kwargs)

    def _is_first(self, args: Sequence[Any], kwargs: dict[str, Any]) -> bool:
        return id(next(tensors_in(args, kwargs), None)) in self._numbers

    def _operate(self, func: Function, name: str, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        inputs = list(tensors_in(args, kwargs))
        if not any(tensor.requires_grad for tensor in inputs):
            return func(*args, **kwargs)
        if kwargs.get("sparse") or kwargs.get("sparse_grad") or kwargs.get("max_norm"):
            self.untraceable = "an operation has a sparse gradient or renormalises its weight"
        elif not self.may_rerun_hooks and saved_tensors_are_hooked():
            self.untraceable = "the closure uses activation checkpointing or other hooks on saved tensors"
        if self.untraceable:
            return func(*args, **kwargs)
        try:
            return self._operate_on_stand_ins(func, name, args, kwargs, inputs)
        except Exception as error:  # if the closure is at fault, the plain call is about to say so
            self._give_up(error)
        return func(*args, **kwargs)

    def _operate_on_stand_ins(
        self, func: Function, name: str, args: Sequence[Any], kwargs: dict[str, Any], inputs: list[Tensor]
    ) -> Any:
        stand_ins = {}
        for tensor in inputs:
            if (number := self._numbers.get(id(tensor))) is not None and id(tensor) not in stand_ins:
                stand_in = stand_ins[id(tensor)] = self.stand_in(number)
                if stand_in.requires_grad:
                    self._cleanup.enter_context(stand_in.register_hook(partial(self._deliver, number)))
        return run_with(lambda *a, **k: self.apply(func, name, a, k), args, kwargs, stand_ins)

    def _backward(self, func: Function, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        self.backward_calls += 1
        try:
            with torch.enable_grad(), self.hooks.probing():
                loss = weighted_sum(args[0], kwargs.get("gradient", kwargs.get("grad_tensors")))
                if not self.may_rerun_hooks and has_node(loss, lambda node: isinstance(node, BackwardCFunction)):
                    raise NoCurvature("the graph holds a custom autograd function or a module's backward hook")
                self._values.append(loss.detach())
                self.before_backward(loss)
        except Exception as error:  # if the closure is at fault, its own backward is about to say so
            self._give_up(error)
        self._in_backward = True
        try:
            return self.differentiate(func, args, kwargs)
        finally:
            self._in_backward = False
            if self.hooks.changed_a_gradient:
                self.untraceable = "a hook changes a gradient"

    def _give_up(self, error: Exception) -> None:
        self.untraceable, self.lacked_memory = first_line(error), is_out_of_memory(error)
        self.let_go()

    def let_go(self) -> None:
        """Let go of the closure's tensors."""

    def _deliver(self, number: int, gradient: Tensor | None) -> None:
        """This runs inside the closure's own backward pass, which must not fail by it."""
        if not self._in_backward or gradient is None:
            return
        try:
            gradient = gradient.detach().to_dense()
            self._largest_delivery = max(self._largest_delivery, max_abs(gradient))
            earlier = self._delivered[number]
            self._delivered[number] = gradient.clone() if earlier is None else earlier.add_(gradient)
        except Exception as error:
            self._give_up(error)

    def require_gradient_of(self, point: Point) -> float:
        """Raise on all ranks unless the gradient at `point` is that of the loss that was traced, times a factor.

        A closure that masks `.grad` expects the masked entries to stay put, and the Hessian of its loss would move
        them. The factor, which is returned, is 1 unless the closure scales its loss for backward, as float16 needs.
        """
        objective, ranks = self.objective, self.objective.ranks
        delivered = ranks.mean_(self.flat.join(self._delivered))
        largest = ranks.mean_(delivered.new_tensor(self._largest_delivery)).item()

        def explains(factor: float) -> bool:
            allowed = min(objective.eps**0.5, 1000 * objective.eps) * (factor * largest + max_abs(point.gradient))
            return not ranks.any(not max_abs(objective.adjust(factor * delivered, point.x) - point.gradient) <= allowed)

        if explains(1.0):
            return 1.0
        if explains(factor := self.unscaling()):
            return factor
        raise NoCurvature(".grad is clipped, masked or added to, or part of the loss cannot be traced")

    def unscaling(self) -> float:
        """The loss that the closure has returned, over the one that it has called backward on."""
        losses = [sum(value.sum().item() for value in self._values), as_number(self.objective.closure.returned)]
        traced, returned = self.objective.ranks.mean_(self.flat.zeros(0).new_tensor(losses)).tolist()
        return abs(returned / traced) if traced and returned else 1.0

    def raise_on_all_ranks(self, objection: str, kind: type[NoCurvature] = NoCurvature) -> None:
        """Raise on all ranks if any has an objection."""
        if self.objective.ranks.any(bool(objection)):
            raise kind(objection or "another rank has no curvature to give")

    def profile(self) -> Profile:
        meter, ranks = self.meter, self.objective.ranks
        flags = [bool(self.untraceable), self.untraceable == NOT_SMOOTH, bool(self.form_objection)]
        flags.append(self.is_generalised_linear)
        counts = [self.backward_calls, meter.held, self.residuals, *meter.graph.counts(), *meter.call.counts()]
        untraceable, kinked, other, linear, passes, held, residuals, *both = ranks.maximum(flags + counts)
        graph, call = Work(*both[: len(both) // 2]), Work(*both[len(both) // 2 :])
        sizes = passes, held, 0 if other else residuals, ranks.size
        form = self.untraceable or self.form_objection, self.residual_shape, bool(linear)
        return Profile(not untraceable and passes > 0, not kinked, *sizes, graph, call, *form)
