"""One call's graph as residuals r and their Jacobian J, with loss ≈ |r|² / 2 + a constant."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...memory.jacobian import Jacobian
from ...objective.attempts import NoCurvature
from ...objective.flat import as_real
from ..graph import GraphTracer, Place
from ..passes import Passes
from .form import ABOVE_TERMS, NOT_A_SUM, Form, form_of, penalised, require_single_fit
from .jacobian import JacobianReader
from .terms import output_of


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

    def scaled(self, factor: float) -> "Linearisation":
        """Return it with the residuals of this multiple of the loss. It changes the Jacobian in place."""
        if factor == 1:
            return self
        jacobian, root = self.jacobian, factor**0.5
        for part in (jacobian.dense, jacobian.whole_rows, *(layer.left for layer in jacobian.layers)):
            part *= root
        return self._replace(residuals=root * self.residuals, roots=root * self.roots)

    def residuals_in(self, trial: GraphTracer) -> Tensor | None:
        """Return the residuals of another call, or None if its graph is not like this one."""
        nodes = trial.nodes_at(self.places)
        values = None if nodes is None else joined([as_real(output_of(node)) for node in nodes], self.roots)
        return None if values is None or values.shape != self.roots.shape else values.add_(self.offsets) * self.roots


def form_in(tracer: GraphTracer, passes: Passes) -> Form:
    """Return the form of all the tracer's losses together."""
    forms = [form_of(passes, loss, tracer.objective.sign) for loss in tracer.losses]
    terms = {node: term for form in forms for node, term in form.terms.items()}
    if len(terms) < sum(len(form.terms) for form in forms):
        raise NoCurvature("two calls of backward share a term")
    return Form(terms, all(form.is_quadratic for form in forms), [size for form in forms for size in form.sides])


def linearise(tracer: GraphTracer, passes: Passes) -> Linearisation:
    """Return this rank's residuals and their Jacobian. The other ranks take no part."""
    flat, is_network = tracer.flat, tracer.objective.structure.is_network
    decay, pull = flat.zeros().double(), flat.zeros().double()
    with tracer.probing():
        inputs, form, rows = tracer.inputs(), form_in(tracer, passes), {}
        require_single_fit(form, flat.size, is_network)
        for node, term in form.terms.items():
            if (number := penalised(term, flat.params, may_be_shifted=is_network)) is None:
                rows[node] = term
                continue
            with torch.enable_grad():  # the derivative of each entry of the penalty's output by its parameter's
                (rate,) = passes.gradients(as_real(term.output).sum(), [inputs[number]], factor=ABOVE_TERMS)
            decay[flat.span(number)] += joined([term.weight * as_real(rate) ** 2], decay)
            pull[flat.span(number)] += joined([term.slope * as_real(rate)], decay)
        if not rows:
            raise NoCurvature(NOT_A_SUM)
        with torch.enable_grad():
            outputs = [as_real(term.output) for term in rows.values()]
        roots = joined([term.weight.expand_as(term.residual) for term in rows.values()], decay).sqrt_()
        jacobian = JacobianReader(tracer.objective, passes, inputs, outputs, roots).read()
    residuals = joined([term.residual for term in rows.values()], decay)
    offsets = residuals - joined(outputs, decay)
    gradient = jacobian.transposed_times(residuals.mul_(roots))
    kinds = form.is_quadratic, form.has_sides, form.has_linear_model()
    return Linearisation(
        residuals, roots, offsets, tracer.places_of(list(rows)), jacobian, decay, pull, gradient, *kinds
    )


def joined(tensors: Sequence[Tensor], like: Tensor) -> Tensor:
    return torch.cat([tensor.detach().flatten().to(like.device).double() for tensor in tensors])
