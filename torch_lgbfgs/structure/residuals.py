"""Tracing for Gauss-Newton: one call's graph, as residuals r and their Jacobian J with loss ≈ |r|² / 2 + a constant."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..memory.jacobian import Jacobian
from ..objective.objective import Objective
from .calls import Function, NoCurvature, nodes_under, run_with, whole_kwargs
from .form import ABOVE_TERMS, NOT_A_SUM, Form, chain_under, form_of, require_single_fit
from .jacobian import JacobianReader
from .nodes import ALIASES, is_linear, kind_of, leaf_under
from .passes import HESSIAN_PRODUCT, Passes, free_buffers
from .squares import as_real
from .terms import Term, output_of
from .tracer import NO_PASS, Tracer

SMALL_GRAPH = 2**15  # entries, which are not worth a pass to free them; more let a kept loss hold more
SHIFTS = ("AddBackward", "SubBackward", "RsubBackward", "NegBackward", "MulBackward", "DivBackward", *ALIASES)

Place = tuple[int, str]  # of a node: its number in a walk through the graph, and its kind


class Linearisation(NamedTuple):
    """This rank's residuals r = roots · (z + offsets), in float64, where z are the outputs of the nodes at `places`."""

    residuals: Tensor
    roots: Tensor  # of the weights, by which J has been multiplied too
    offsets: Tensor
    places: list[Place]
    jacobian: Jacobian
    decay: Tensor  # (d,): the curvature of the penalties, which are terms of the parameters themselves
    pull: Tensor  # (d,): their gradient
    gradient: Tensor  # Jᵀr
    is_quadratic: bool
    has_sides: bool
    has_linear_model: bool


class ResidualTracer(Tracer):
    """Keeps the graph of one call, on copies of the parameters, so that it outlasts their next values."""

    def __init__(self, objective: Objective) -> None:
        super().__init__(objective, may_rerun_hooks=False)
        self._held = 0  # about the entries of its graph
        self._copies: dict[int, Tensor] = {}
        self.losses: list[Tensor] = []

    def __torch_function__(
        self, func: Function, types: Any, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        """This counts no work, since that is known already."""
        return self._run(func, getattr(func, "__name__", ""), args, whole_kwargs(func, kwargs))

    def _operate_on_stand_ins(
        self, func: Function, name: str, args: Sequence[Any], kwargs: dict[str, Any], inputs: list[Tensor]
    ) -> Any:
        self._held += inputs[0].numel()
        own = [tensor for tensor in inputs if id(tensor) in self._numbers]
        self._copies |= {id(p): p.clone() for p in own if id(p) not in self._copies}
        stand_ins = {id(p): self._copies[id(p)] for p in own}
        return run_with(lambda *a, **k: self.apply(func, name, a, k), args, kwargs, stand_ins)

    def before_backward(self, loss: Tensor) -> None:
        self.losses.append(loss)

    def differentiate(self, func: Function, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        return func(*args, **kwargs | {"retain_graph": True})

    @contextmanager
    def probing(self) -> Iterator[None]:
        """Our passes over its graph run inside this."""
        with self.hooks.probing(), torch.autocast(self.flat.device.type, enabled=False):
            yield

    def form(self, passes: Passes) -> Form:
        """Return that of all its losses together."""
        if self.untraceable or not self.losses:
            raise NoCurvature(self.untraceable or NO_PASS)
        forms = [form_of(passes, loss, self.objective.sign) for loss in self.losses]
        terms = {node: term for form in forms for node, term in form.terms.items()}
        if len(terms) < sum(len(form.terms) for form in forms):
            raise NoCurvature("two calls of backward share a term")
        return Form(terms, all(form.is_quadratic for form in forms), [size for form in forms for size in form.sides])

    def stand_ins(self) -> dict[int, Tensor]:
        """Return what stands for each parameter in the graph, by id. Under vmap, that is the parameter itself."""
        copying = {copy.grad_fn for copy in self._copies.values()}
        parents = (parent for node in nodes_under(self.losses) if node not in copying for parent in node.next_functions)
        leaves = (getattr(parent, "variable", None) for parent, _ in parents)
        return self._copies | {id(leaf): leaf for leaf in leaves if leaf is not None and id(leaf) in self._numbers}

    def places_of(self, nodes: Sequence[Any]) -> list[Place]:
        numbers = {node: number for number, node in enumerate(nodes_under(self.losses))}
        return [(numbers[node], kind_of(node)) for node in nodes]

    def nodes_at(self, places: Sequence[Place]) -> list[Any] | None:
        """Return the nodes that stand where some did in another call, or None if the two graphs differ."""
        nodes = [] if self.untraceable else list(nodes_under(self.losses))
        is_alike = all(number < len(nodes) and kind_of(nodes[number]) == kind for number, kind in places)
        return [nodes[number] for number, _ in places] if is_alike else None

    def values(self, places: Sequence[Place]) -> Tensor | None:
        """Return the outputs of these nodes."""
        nodes = self.nodes_at(places)
        return None if nodes is None else self._joined([as_real(output_of(node)) for node in nodes])

    def _joined(self, tensors: Sequence[Tensor]) -> Tensor:
        return torch.cat([tensor.detach().flatten().to(self.flat.device).double() for tensor in tensors])

    def _span(self, leaf: Tensor) -> slice:
        number = self._numbers[id(leaf)]
        return slice(*self.flat.offsets[number : number + 2])

    def _penalised(self, term: Term) -> Tensor | None:
        """Return the parameter of which this is a penalty, if any. A network's may be shifted and scaled."""
        for node, _ in chain_under(term.output):
            leaf, is_transposed = leaf_under(node)
            if leaf is not None:
                return (
                    leaf
                    if id(leaf) in self._numbers and leaf.shape == term.output.shape and not is_transposed
                    else None
                )
            if not (
                self.flat.is_network and kind_of(node) in SHIFTS and is_linear(node) and term.output.is_floating_point()
            ):
                break
        return None

    def linearise(self, passes: Passes) -> Linearisation:
        """This does not involve the other ranks."""
        with self.probing():
            form, copies = self.form(passes), self.stand_ins()
            require_single_fit(form, self.flat)
            decay, pull = self.flat.zeros().double(), self.flat.zeros().double()
            rows = {}
            for node, term in form.terms.items():
                if (leaf := self._penalised(term)) is None:
                    rows[node] = term
                    continue
                rate = self._rate(passes, term.output, leaf, copies[id(leaf)])
                decay[self._span(leaf)] += self._joined([(term.weight * rate**2).expand_as(term.residual)])
                pull[self._span(leaf)] += self._joined([term.slope * rate])
            if not rows:
                raise NoCurvature(NOT_A_SUM)
            with torch.enable_grad():
                outputs = [as_real(term.output) for term in rows.values()]
            roots = self._joined([term.weight.expand_as(term.residual) for term in rows.values()]).sqrt_()
            jacobian = JacobianReader(self.objective, passes, copies, outputs, roots).read()
        residuals = self._joined([term.residual for term in rows.values()])
        offsets = residuals - self._joined(outputs)
        gradient = jacobian.transposed_times(residuals.mul_(roots))
        places = self.places_of(list(rows))
        kinds = form.is_quadratic, form.has_sides, form.has_linear_model()
        return Linearisation(residuals, roots, offsets, places, jacobian, decay, pull, gradient, *kinds)

    def _rate(self, passes: Passes, output: Tensor, leaf: Tensor, copy: Tensor) -> Tensor | float:
        """Return the derivative of each entry of a penalty's output by that of its parameter."""
        if leaf_under(output.grad_fn)[0] is leaf:
            return 1.0
        with torch.enable_grad():
            return passes.gradients(output.sum(), [copy], factor=ABOVE_TERMS)[0]

    def hessian(self, passes: Passes, index: Tensor) -> Tensor:
        """Return that of this rank's loss on some coordinates, in float64."""
        chosen = torch.zeros_like(self.flat.zeros(), dtype=torch.bool).index_fill_(0, index, True)
        copies = self.stand_ins()
        leaves = [p for p in self.flat.params if id(p) in copies and chosen[self._span(p)].any()]
        inputs = [copies[id(leaf)] for leaf in leaves]
        spans = [torch.arange(self.flat.size, device=index.device)[self._span(leaf)] for leaf in leaves]
        units = (index[:, None] == torch.cat(spans)).double()
        with self.probing(), torch.enable_grad():
            found = zip(passes.gradients(self.losses, inputs, create_graph=True), inputs, strict=True)
            gradient = torch.cat([(torch.zeros_like(p) if g is None else g).flatten().to(units) for g, p in found])
            self.objective.products += len(index)
            columns = passes.products(gradient, inputs, units, HESSIAN_PRODUCT)
        return self.objective.sign * columns @ units.T

    def let_go(self) -> None:
        """The user may keep a loss, which would hold all the buffers of its graph."""
        if self.losses and self._held > SMALL_GRAPH and self._copies:
            with self.hooks.probing():
                free_buffers(self.losses, list(self._copies.values()))
        self.losses = []
