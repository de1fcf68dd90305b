"""Levenberg and Marquardt's method with Moré's trust region, for one fit or many. One call of the closure serves all.

    each fit's quadratic model ← a traced call
    D ← the largest norm that each column of J has had
    for the fits that have not converged:
        d ← −(B + λD²)⁻¹ g within the bounds, with the λ at which ‖D d‖ meets the fit's radius
        a fit whose loss falls keeps its step; the others try again, or stay
        the radius grows or shrinks by how well the fall was predicted

The reference is Moré, "The Levenberg-Marquardt algorithm: implementation and theory", 1978.
"""

import math
from dataclasses import asdict, dataclass
from functools import partial

import torch
from torch import Tensor

from ...budget import Budget
from ...compat.batches import Change
from ...memory.jacobian import gram_work
from ...memory.linalg import has_float64
from ...memory.state import State, copies
from ...objective.attempts import Failure, NoCurvature, attempt
from ...objective.flat import FEW, FlatParameters
from ...objective.objective import Objective, Point
from ...objective.structure import Rows
from ...options import Options
from ...result import StopReason
from ...search.evidence import FitClaims, Proposal
from ...trace.graph import GraphTracer
from ...trace.passes import BACKWARD, Passes
from ...trace.rows.jacobian import MOST_COLUMNS
from ...trace.rows.layout import suggested
from ...trace.rows.proof import NOT_INDEPENDENT, Proof, proved_fits
from ...trace.rows.residuals import linearise
from ...work import cost_of_call, rates_for
from ..solver import Move, Solver, Status
from .blocks import BlockModel
from .gram import GramModel, factor_work
from .iteration import PATIENCE, Fits, Iteration
from .model import Model
from .qr import QRModel

MOST_SIDE = 4096  # of the matrix that is factored; more serve larger problems, in 8 · side² bytes
MOST_ENTRIES = 2**25  # in the factors of J, for the same trade
FIRST_DAMPING = 1e-3  # a network's first λ; less takes a longer first step, and fails more often
MARGIN = 10.0  # times its own tolerance, the gain that refutes one of many fits; less waits for more borderline ones


@dataclass
class Memory:
    damping: float = FIRST_DAMPING  # λ, for a model that is dear to factor
    start_loss: float = math.inf  # the sum of squares before the last iteration
    loss: float = 0.0  # the sum of squares after it
    cost: float = 0.0  # in calls: what the last iteration was charged, or refused, before its first trial
    is_one_fit: bool = False  # the closure has turned out not to hold many
    shape: tuple[int, ...] = ()  # of the fits, if it does


class LevenbergMarquardt(Solver):
    def __init__(self, flat: FlatParameters) -> None:
        self.flat = flat
        self.most_calls = math.inf  # that the own work of a single fit's next iteration may cost
        self.rates = rates_for(flat.device, flat.dtype)
        self.memory = Memory()
        self.fits: Fits | None = None
        self.budget = Budget()  # of the last iteration, which does not charge it the calls of its trials
        self.last_gain = 0.0  # by how much that lowered a logarithm: of the sum of squares, or of the gain left
        self._failure = ""
        self._proof: Proof | None = None  # of this step
        self._claim: tuple[Point, float, Proposal] | None = None  # the last point, the gain left there, and the matrix

    # Where it applies.

    def may_be_many(self, objective: Objective) -> bool:
        structure = objective.structure
        is_readable = structure.is_traceable and structure.may_be_kept and objective.ranks.size == 1
        if self.memory.is_one_fit or objective.has_l1_penalty or not (structure.outputs and is_readable):
            return False
        self.memory.is_one_fit = not (
            self.memory.shape or suggested(self.flat.params, structure) and has_float64(self.flat.device)
        )
        return not self.memory.is_one_fit

    @property
    def is_batch(self) -> bool:
        """Whether it solves fits that each have their own loss."""
        return self.fits is not None and len(self.fits.radius) > 1

    def objection(self, objective: Objective) -> str:
        """Return why it cannot solve a single fit that is no head, if it cannot."""
        if not isinstance(rows := objective.structure, Rows):
            return rows.not_rows
        if objective.has_l1_penalty:
            return "the gauss-newton route takes no l1_penalty"
        if self._side(objective, rows) > MOST_SIDE or not rows.may_be_kept:
            return "the problem is too large for the gauss-newton route"
        if self.flat.size > MOST_COLUMNS and any(p.is_complex() for p in self.flat.params):
            return "there are too many parameters for the gauss-newton route, given that some are complex"
        return "" if has_float64(self.flat.device) else "the gauss-newton route needs float64"

    def _side(self, objective: Objective, rows: Rows) -> int:
        return self.flat.size if objective.ranks.size > 1 else min(rows.count, self.flat.size)

    def predicted_cost(self, objective: Objective, rows: Rows) -> float:
        """Return the calls that it takes to get to a first trial: as last time, or at first by the shapes."""
        if self.memory.cost:
            return self.memory.cost
        size, side = self.flat.size, self._side(objective, rows)
        budget = Budget(self.rates, cost_of_call(self.rates, rows.call, size))
        reading = Passes(budget, rows).work_of(size if size <= FEW else 3, BACKWARD, rows.count) + rows.graph
        return budget.cost(reading) + budget.cost(gram_work(rows.count, size, side) + factor_work(side), True)

    def height(self, loss: float) -> float:
        """Return the loss without a constant in it, where a sum of squares has shown one."""
        return min(abs(loss), self.memory.start_loss)

    # An iteration.

    def open(self, objective: Objective, point: Point, options: Options, change: Change | None) -> None:
        """Begin a step. Once all fits have converged or stalled, the stalled ones are tried again."""
        self._options, self._proof, self._claim = options, None, None
        if change or objective.has_l1_penalty:
            self.fits, self.memory.start_loss = None, math.inf
        elif (fits := self.fits) is not None and self.is_batch:
            fits.reopen((fits.converged | (fits.idle >= PATIENCE)).all() & ~fits.converged)

    def tracer(self, objective: Objective) -> GraphTracer:
        return GraphTracer(objective, keeps_sums=self.may_be_many(objective))

    def iterate(self, objective: Objective, point: Point, is_last: bool) -> Move:
        """Make one iteration, and report a failure as that of a line search.

        Unless memory ran out, a failure on many fits shows that the closure is a single fit.
        """
        memory, is_many = self.memory, self.may_be_many(objective)
        tracer = objective.last_trace.take(point, GraphTracer)
        if tracer is None or (is_many and self._proof is None and not tracer.keeps_sums):
            objective.last_trace.drop()
            objective.evaluate(point.x, tracer := self.tracer(objective))
        call = cost_of_call(self.rates, objective.structure.call, self.flat.size)
        budget = self.budget = Budget(self.rates, call, math.inf if is_many else self.most_calls, MOST_ENTRIES)
        memory.cost, self._claim = 0.0, None
        found = attempt("gauss-newton", objective, partial(self._iterate, point, tracer, is_many))
        costs = [budget.spent, memory.cost or budget.spent + budget.refused]
        agreed = objective.ranks.maximum([math.ceil(100 * cost) for cost in costs])
        budget.spent, memory.cost = (hundredths / 100 for hundredths in agreed)
        if not isinstance(found, Failure):
            tracer.let_go()
            return found
        self._failure, self.fits, memory.damping = found.reason, None, min(memory.damping, 1.0)
        if is_many and not found.is_passing:
            memory.is_one_fit, memory.shape, memory.cost = True, (), 0.0
        objective.last_trace.keep(point, tracer if is_many and tracer.losses else None)  # it may serve a single fit
        return Move(point, StopReason.LINE_SEARCH_FAILED)

    def _iterate(self, point: Point, tracer: GraphTracer, is_many: bool) -> Move:
        memory, objective = self.memory, tracer.objective
        model = self._model(point, tracer, is_many)
        if self.fits is None or self.fits.radius.shape != model.squares.shape:
            self.fits = Fits.fresh(model)
        squares = model.squares.sum().item()
        if 0 < squares < memory.loss:  # λ follows the loss, as in Fan and Yuan's rule
            memory.damping = max(memory.damping * squares / memory.loss, GramModel.least_damping)
        least_height = 0.0 if model.is_quadratic else objective.rounding.generous(point.loss)
        memory.loss, memory.start_loss = squares, max(squares, least_height)
        iteration = Iteration(model, self.fits, self._options, memory.damping)
        trial = iteration.run()
        memory.damping, memory.cost = iteration.damping, iteration.cost
        end, left = point if trial is None else trial.point, iteration.gain.sum().item()
        if iteration.is_done or iteration.has_stalled or not self.is_batch:
            self._claim = end, left, self._proposal(model, iteration)
        if trial is not None:
            objective.last_trace.keep(end, trial.tracer)
            memory.loss = max(squares - (fall := iteration.falls.sum().item()), objective.eps * squares)
            self.last_gain = math.log1p(fall / max(memory.loss, least_height, 1e-300))
            if 0 < left < (before := iteration.first_gain.sum().item()) < math.inf:
                self.last_gain = max(self.last_gain, math.log(before / left))
        return Move(end, self._stop(model, iteration, has_moved=trial is not None))

    def _model(self, point: Point, tracer: GraphTracer, is_many: bool) -> Model:
        """Build the models at a point. They use the Hessian once most of the unfinished fits need it."""
        passes, fits, wants = Passes(self.budget, tracer.objective.structure), self.fits, None
        if fits is not None and 2 * (fits.wants_hessian & ~fits.converged).sum() > (~fits.converged).sum():
            wants = fits.wants_hessian
        if is_many:
            with tracer.probing():
                proved = proved_fits(tracer, passes, point.x, self._proof)
                is_same = self.memory.shape == proved.proof.layout.shape
                model: Model = BlockModel(point, tracer, proved, wants if is_same else None)
            self._proof, self.memory.shape = proved.proof, proved.proof.layout.shape
            if proved.proof.is_coupled:  # its solves pass over the graph
                return model
        else:
            linear = linearise(tracer, passes)
            kind = GramModel if linear.jacobian.layers or tracer.objective.ranks.size > 1 else QRModel
            model = kind(point, tracer, passes, linear, wants is not None)
        tracer.let_go()
        return model

    def _stop(self, model: Model, iteration: Iteration, has_moved: bool) -> StopReason | None:
        assert self.fits is not None
        claim = StopReason.TOLERANCE_CHANGE if self._options.tolerance_change > 0 else StopReason.PRECISION_LIMIT
        if not (iteration.is_done or iteration.has_stalled):
            return None if has_moved else StopReason.MAX_EVAL
        if self.fits.converged.all() or (iteration.is_done and not self.is_batch):
            return claim
        if self.is_batch and len(model.x) > len(model.squares):
            return StopReason.SOME_FITS_STALLED
        if self.is_batch:  # L-BFGS may yet finish a sum of functions of single parameters
            raise NoCurvature(NOT_INDEPENDENT)
        self._failure, self.fits = "the gauss-newton route found no lower point", None
        self.memory.damping = min(self.memory.damping, 1.0)
        return StopReason.LINE_SEARCH_FAILED

    # The end of a step.

    def _proposal(self, model: Model, iteration: Iteration) -> Proposal:
        if self.fits is None or not self.is_batch:
            return model.proposal()
        positions = model.arranged(torch.arange(len(model.x), device=model.x.device))
        index = positions.long().view(-1, len(model.squares)).T
        # A lone parameter on a plateau owns no residual, so it would pass for a fit whose loss is 0.
        has_vanished = (model.squares <= iteration.enough) & (index.shape[1] > 1)
        columns = MARGIN * iteration.enough, self.fits.converged, has_vanished
        return model.proposal()._replace(batch=FitClaims(index, *(each[:, None] for each in columns)))

    def propose(self, objective: Objective, point: Point, least: float) -> Proposal | None:
        """Return None unless its last iteration has ended at this point, and has found little more to gain."""
        if self._claim is None or self._claim[0] is not point:
            return None
        return self._claim[2] if self.is_batch or self._claim[1] <= least else None

    def reopen(self, is_refuted: Tensor) -> None:
        """Let the fits go on whose claims the closure has refuted."""
        if self.fits is not None:
            self.fits.converged = self.fits.converged & ~is_refuted
            self.fits.reopen(is_refuted)

    def status(self) -> Status:
        """Return the last failure, and which fits have converged. Coupled fits converge only together."""
        shape = self.memory.shape
        rows = torch.zeros(shape, dtype=torch.bool, device=self.flat.device) if shape else None
        if self.fits is not None and self.is_batch:
            rows = self.fits.converged.reshape(shape).clone()
        return Status("gauss-newton", self._failure, rows)

    def state(self) -> State:
        return asdict(self.memory) | {"fits": self.fits and copies(**vars(self.fits))}

    def load(self, state: State) -> None:
        self.memory = Memory(**{name: value for name, value in state.items() if name != "fits"})
        self.fits = state["fits"] and Fits(**{name: each.to(self.flat.device) for name, each in state["fits"].items()})
