"""Proving that a graph holds many fits, and which of them each residual and each summed entry belongs to."""

from typing import Any, NamedTuple

from torch import Tensor

from ...objective.attempts import NoCurvature
from ..graph import GraphTracer
from ..nodes import nodes_from
from ..passes import Passes
from .fits import FitReader, as_terms
from .form import Form
from .jacobian import MOST_COLUMNS
from .layout import Layout, Ownership, suggested
from .residuals import form_in
from .shares import Shares, summands_of

NOT_INDEPENDENT = "the rows are not independent fits"


class Proof(NamedTuple):
    """The finding that the fits are independent, which holds for every graph with the same shapes."""

    layout: Layout
    shapes: list[Any]  # of the terms, and then of the sums above them
    terms: list[Ownership | None]  # None for one that couples the fits
    sums: list[Ownership | None]
    is_coupled: bool  # by a term, or by a side path
    eps: float  # the rounding of the graph's products, which may be far coarser than their dtype's


class ProvedFits(NamedTuple):
    proof: Proof
    form: Form
    reader: FitReader
    shares: Shares | None  # of the loss, unless the fits are one problem


def proved_fits(tracer: GraphTracer, passes: Passes, x: Tensor, known: Proof | None) -> ProvedFits:
    """Raises NoCurvature unless there are many fits. A proof that is `known` saves the passes of a new one."""
    inputs, form = tracer.inputs(), form_in(tracer, passes)
    reader = FitReader(passes, list(form.terms.values()), inputs)
    above = (
        () if form.is_quadratic else nodes_from([loss.grad_fn for loss in tracer.losses], lambda n: n not in form.terms)
    )
    sums = {node: tracer.sums[node].entries for node in above if node in tracer.sums}
    shapes = [each.shape for each in (*(term.residual for term in reader.terms), *sums.values())]
    proof = known if known and known.shapes == shapes else prove(tracer, reader, form, list(sums.values()), x, shapes)
    summands = None
    if not (proof.is_coupled or proof.layout.shared):
        of_terms, of_sums = dict(zip(form.terms, proof.terms, strict=True)), dict(zip(sums, proof.sums, strict=True))
        summands = summands_of(tracer, passes, form, of_terms, of_sums)
    return ProvedFits(proof, form, reader, Shares(tracer, summands) if summands else None)


def prove(
    tracer: GraphTracer, reader: FitReader, form: Form, sums: list[Tensor], x: Tensor, shapes: list[Any]
) -> Proof:
    """Prove a layout. Coupled fits qualify if their blocks exceed a diagonal, and they are too many for one fit."""
    structure = tracer.objective.structure
    for layout in suggested(tracer.flat.params, structure):
        terms = reader.rows(layout, arranged := layout.arranged(x))
        independent = sum(term.residual.numel() for term, each in zip(reader.terms, terms, strict=True) if each)
        has_blocks = layout.own > 1 and independent > len(x) > MOST_COLUMNS
        separates = all(terms) and (not form.has_sides or reader.separates(layout, tracer.losses, arranged))
        if separates or has_blocks:
            of_sums = FitReader(reader.passes, as_terms(sums), reader.inputs).rows(layout, arranged) if sums else []
            may_round = structure.graph.products and not tracer.objective.rounding.is_double
            return Proof(layout, shapes, terms, of_sums, not separates, reader.rounding() if may_round else 0.0)
    raise NoCurvature(NOT_INDEPENDENT)
