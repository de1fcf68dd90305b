"""Does the objective determine a head's answer?

Newton's step is long wherever curvature is small. With a penalty, or many rows for each weight, that leads to the one
minimiser. Otherwise there are many points with a low loss, and the path picks one: torch.optim.LBFGS stays near the
start, which generalises, and Newton's steps do not.
"""

from collections.abc import Sequence

from ...objective.ranks import Ranks
from .sums import RARE_ROWS, RowSums
from .survey import Survey

# Of the median feature's curvature. Under a weaker penalty, a usual budget may end far from the minimiser.
NEGLIGIBLE_PENALTY = 1e-3
USUAL_BUDGET = NEGLIGIBLE_PENALTY**-0.5  # calls
# Rows for each weight. With the first, the minimiser hardly overfits: the usual "events per variable". Under the
# second, rows can mostly be separated or interpolated, by Cover's theorem.
MANY_ROWS, ENOUGH_ROWS = 10, 2
# So many features, and so large a share, may be rare. More keeps greedy pairs for heads that overfit more rows.
MOST_RARE, RARE_SHARE = 4, 0.03
SETTLED = 0.1  # a loss has settled once ten calls lower it by less than this share; more trusts the rows sooner
LONG_STEP = 20  # iterations, in which the path overfits a mini-batch as blocks do; more delays the blocks of full fits
SHORT_STEP = "the penalty is too weak to determine the answer of so short a step, which may be on a mini-batch"
UNDETERMINED = "neither the penalty nor the rows determine the answer, so it keeps to torch's path"


def are_determined(surveys: Sequence[Survey], calls: float, has_settled: bool, ranks: Ranks) -> bool:
    """Return whether a penalty or the rows determine the answer that each head has after so many calls."""
    unpenalised = [survey for survey in surveys if lacks_penalty(survey, calls, ranks)]
    return all(survey.sums and rows_determine(survey.sums, survey, has_settled) for survey in unpenalised)


def lacks_penalty(survey: Survey, calls: float, ranks: Ranks) -> bool:
    """Return whether stopping early outweighs the penalty. After k calls, that is about the curvature over k²."""
    curvature = survey.diagonal.mean(0)
    curvature = curvature[curvature > 0]
    return not ranks.any(not len(curvature) or bool(survey.penalty.mean() * calls**2 > curvature.median()))


def rows_determine(sums: RowSums, survey: Survey, has_settled: bool) -> bool:
    """Whether the curvature of every output, and of nearly every feature, rests on enough rows.

    That of a class which can be separated gathers on a few rows as the fit goes on. So the count is trusted only once
    the loss has settled, or where the rows are many. A row of a softmax tells of one class against all its rivals.
    """
    curvature = survey.diagonal.mean(0)
    weights = int((curvature > 0).sum())
    rivals = sums.shape.outputs - 1 if sums.ignores_shift else 1
    is_trusted = has_settled or sums.all_rows >= MANY_ROWS * weights * rivals
    if sums.ranks.any(not is_trusted or bool((sums.rows_of_outputs() < ENOUGH_ROWS * weights).any())):
        return False
    is_free = (survey.penalty.mean(0) < NEGLIGIBLE_PENALTY * curvature)[: sums.feature_count]
    is_rare = is_free & (sums.rows_of_features(survey.diagonal) < RARE_ROWS)
    return not sums.ranks.any(int(is_rare.sum()) > MOST_RARE + RARE_SHARE * weights)
