"""The matrices of each kind of covariance, read from the graph: as blocks for many fits, and otherwise whole."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...memory.blocks import Blocks
from ...objective.attempts import NoCurvature
from ...objective.flat import as_real
from ...objective.structure import Structure
from ..nodes import KINKS, has_custom_function, kind_of, lacks_derivative, nodes_from, nodes_under, saved_variables
from ..passes import Derivative, Passes, patternless
from ..rows.fits import FitReader, as_terms
from ..rows.form import Form, NotSmooth, form_of, outermost_nonlinear, penalised
from ..rows.layout import LEADING, Layout, Ownership, layouts_of
from ..rows.terms import Term
from .float64 import Graph
from .scores import row_losses

MOST_PARAMETERS = 4096  # of a whole matrix; more take 8 · d² bytes several times over, and d³ operations
MOST_ENTRIES = 2**25  # of J that are held at a time; a larger J is not factored, which costs half of the digits
NOT_SQUARES = (
    'kind="least_squares" needs a loss that is a sum or a mean of squared residuals, and this one is not. '
    'Use kind="likelihood" or kind="sandwich"'
)
NO_SECOND_DERIVATIVE = "the loss has no second derivative"
AGREEMENT = 1e-6  # between two ways to one product, in float64


class Matrices(NamedTuple):
    """Vectors are in the layout's order. One fit has a layout too."""

    layout: Layout
    curvature: Blocks  # the Hessian, or JᵀW J
    columns: Tensor | None = None  # of W^½ J, if they are held
    penalty: Tensor | None = None  # the part of the curvature that is no row's
    squares: Tensor | None = None  # (fits,): rᵀW r
    rows: Tensor | None = None  # (fits,): how many residuals count
    scores: Blocks | None = None  # Σ gᵢgᵢᵀ


def require_room(size: int) -> None:
    if size > MOST_PARAMETERS:
        raise ValueError(
            f"a covariance of {size:,} parameters would not fit in memory: the limit is {MOST_PARAMETERS:,}, unless "
            "they are many fits that are independent. Freeze some, or pass only those of interest"
        )


def has_bare_kink(loss: Tensor) -> bool:
    """Tell whether the loss sums kinks, with nothing curved of the same size beside them."""
    sizes: dict[bool, set[int]] = {True: set(), False: set()}
    for node in outermost_nonlinear(loss):
        inputs, results = saved_variables(node)
        sizes[kind_of(node) in KINKS].update(each.numel() for each in (inputs or results)[:1])
    return bool(sizes[True] - sizes[False] - {1})


class MatrixReader:
    def __init__(self, graph: Graph, params: Sequence[Tensor], sign: float) -> None:
        """It reads sign · loss."""
        self._graph, self._params, self._sign = graph, list(params), sign
        self._passes = Passes(structure=Structure(held=8 * sum(each.entries.numel() for each in graph.sums.values())))
        self._x = torch.cat([p.detach().flatten().to(params[0].device) for p in params])
        self._single = Layout((), LEADING, (LEADING,) * len(params), tuple(p.numel() for p in params))
        self.has_custom_function = has_custom_function(nodes_under([graph.loss]))
        self._hessian = Derivative.second(self._passes, [graph.loss], self._params)
        self._gradients = self._hessian.outputs
        if lacks_derivative(self._gradients):
            raise ValueError(f"{NO_SECOND_DERIVATIVE}: an operation in it can be differentiated only once")

    def _joined(self, parts: Sequence[Tensor | None]) -> Tensor:
        pairs = zip(parts, self._params, strict=True)
        return torch.cat([(torch.zeros_like(p) if part is None else part).flatten().to(self._x) for part, p in pairs])

    @property
    def gradient(self) -> Tensor:
        return self._sign * self._joined(self._gradients).detach()

    def _form(self) -> Form | None:
        if has_bare_kink(self._graph.loss):
            raise ValueError(f"{NO_SECOND_DERIVATIVE}: it sums straight pieces, as the hinge and the quantile loss do")
        try:
            return form_of(self._passes, self._graph.loss, self._sign)
        except NotSmooth:
            raise ValueError(
                f"{NO_SECOND_DERIVATIVE}: it sums absolute values. For a penalty, use l1_penalty"
            ) from None
        except NoCurvature:
            return None

    def _reader(self, terms: Sequence[Term]) -> FitReader:
        return FitReader(self._passes, terms, self._params)

    def _proved(self, layout: Layout, terms: Sequence[Term]) -> list[Ownership] | None:
        rows = self._reader(terms).rows(layout, layout.arranged(self._x)) if terms else [None]
        return [each for each in rows if each] if all(rows) else None

    # The Jacobian of one fit.

    def _columns(self, terms: Sequence[Term]) -> tuple[Tensor, Tensor | None]:
        """Return JᵀW J, and W^½ J if that is small enough to hold."""
        require_room(len(self._x))
        roots = torch.cat([term.weight.sqrt().expand_as(term.residual).flatten().to(self._x) for term in terms])
        output = roots * torch.cat([as_real(term.output).flatten().to(roots) for term in terms])
        jacobian = Derivative(self._passes, [output], self._params)
        units = torch.eye(len(self._x)).to(self._x).split(max(MOST_ENTRIES // len(output), 1))
        probe = patternless(output)
        expected = jacobian.rows(probe[None])[0]
        gram = []
        for some, right in zip(units, expected.split(len(units[0])), strict=True):
            columns = jacobian.transposed.rows(some)
            if not ((columns @ probe - right).abs() <= AGREEMENT * (columns.abs().sum(1) + right.abs())).all():
                raise ValueError(f"{NO_SECOND_DERIVATIVE}, or a first one that is not finite")
            gram.append(columns @ columns.T if len(units) == 1 else jacobian.rows(columns))
        return torch.cat(gram), columns.T if len(units) == 1 else None

    def _whole(self, matrix: Tensor) -> Blocks:
        return Blocks(((matrix + matrix.T) / 2)[..., None], matrix.new_zeros(len(matrix), 0, 1), matrix.new_zeros(0, 0))

    # The kinds.

    def least_squares(self) -> Matrices:
        form = self._form()
        above = () if form is None else nodes_from([self._graph.loss.grad_fn], lambda node: node not in form.terms)
        if form is None or not form.is_quadratic or has_custom_function(above):
            raise ValueError(NOT_SQUARES)
        terms, diagonals = [], [torch.zeros_like(p) for p in self._params]
        for term in form.terms.values():
            if (number := penalised(term, self._params)) is not None:
                diagonals[number] += term.weight
            else:
                terms.append(term)
        if not terms:
            raise ValueError(NOT_SQUARES)
        penalty, counted = self._joined(diagonals), [self._counted(term) for term in terms]
        for layout in layouts_of(self._params):
            if rows := self._proved(layout, terms):
                reader = self._reader(terms)
                reading = reader.read(layout, rows, reader.columns(layout, self._x), self._x)
                counts = torch.stack([each.total(mask.double()) for each, mask in zip(rows, counted, strict=True)]).sum(
                    0
                )
                if layout.shared:  # some residuals may belong to no fit
                    counts.fill_(sum(int(mask.sum()) for mask in counted) / layout.fits)
                return Matrices(layout, reading.blocks, None, layout.arranged(penalty), 2 * reading.squares, counts)
        gram, columns = self._columns(terms)
        squares = torch.stack([(term.slope * term.residual).sum().to(gram) for term in terms]).sum(0, True)
        count = torch.stack([mask.sum().to(gram) for mask in counted]).sum(0, True)
        return Matrices(self._single, self._whole(gram), columns, penalty, squares, count)

    def _counted(self, term: Term) -> Tensor:
        """A residual that a mask has set to 0 is none."""
        tangents = [(1 + patternless(p) / 2) for p in self._params]
        (image,) = Derivative(self._passes, [as_real(term.output)], self._params).times(tangents)
        return (term.weight > 0) & ((term.residual != 0) | (image != 0))

    def likelihood(self) -> Matrices:
        self._form()
        if not any(g.requires_grad for g in self._gradients):
            raise ValueError(f"{NO_SECOND_DERIVATIVE} that is not 0")
        for layout in layouts_of(self._params):
            if self._reader([]).separates(layout, [self._graph.loss], layout.arranged(self._x)):
                blocks = self._reader([]).hessian(layout, [self._graph.loss], self._x)
                return Matrices(layout, Blocks(*(self._sign * part for part in blocks)))
        require_room(len(self._x))
        units = torch.eye(len(self._x)).to(self._x)
        hessian = self._hessian.rows(units)
        return Matrices(self._single, self._whole(self._sign * hessian))

    def sandwich(self) -> Matrices:
        """What the rows have in common, such as n log σ, is shared out among those whose loss has that parameter."""
        values, rest = row_losses(self._graph, self._params, self._passes)
        found = self.likelihood()
        layout, terms = found.layout, as_terms(values)
        common = layout.arranged(self._joined(self._passes.gradients(rest, self._params)))
        if layout.shape:
            return found._replace(scores=self._scores_of_fits(layout, terms, found.curvature.split(common)))
        gram, columns = self._columns(terms)
        if columns is not None:
            columns = columns + (columns != 0) * (common / columns.count_nonzero(0).clamp_min(1))
            gram = columns.T @ columns
        elif (common.abs() > AGREEMENT * gram.diagonal().sqrt()).any():
            raise ValueError(
                "with so many rows, the sandwich needs all of the loss but squared penalties inside its sum"
            )
        return found._replace(scores=self._whole(gram))

    def _scores_of_fits(self, layout: Layout, terms: Sequence[Term], common: tuple[Tensor, Tensor]) -> Blocks:
        if not (rows := self._proved(layout, terms)):
            raise ValueError('kind="sandwich" needs each row\'s loss to belong to one fit')
        reader, columns = self._reader(terms), []
        for column, part in zip(reader.columns(layout, self._x), [*common[0], *common[1]], strict=True):
            pairs = list(zip(rows, column, strict=True))
            counts = torch.stack([each.total((score != 0).double()) for each, score in pairs]).sum(0)
            parts = (part / (counts if part.dim() else counts.sum()).clamp_min(1)).expand(layout.fits).contiguous()
            columns.append([score + (score != 0) * each.spread(parts, score) for each, score in pairs])
        return reader.read(layout, rows, columns, self._x).blocks
