"""torch does not fix the names of its nodes, or of what they save. These tests fail if it renames one of ours."""

import re
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
from cases import fit, randn

import torch_lgbfgs
from torch_lgbfgs.trace import meter, nodes
from torch_lgbfgs.trace.head.convexity import signs_in
from torch_lgbfgs.trace.nodes import FIELDS, is_linear, kind_of, lacks_derivative, nodes_under, saved

C, INDEX = torch.tensor([[0.5, 0.25], [0.125, 0.75]]), torch.tensor([1, 0])


def resized(mode, axes):
    return lambda a: F.interpolate(a.view(1, 1, *[-1, 2][:axes]), scale_factor=2, mode=mode)


# For each kind of node, an operation on a 2 × 2 matrix that makes one.
LINEAR = {
    "AccumulateGrad": lambda a: a + 1,
    "Add": lambda a: a + a,
    "Addmm": lambda a: torch.addmm(a, C, a),
    "Addmv": lambda a: torch.addmv(a[0], C, a[1]),
    "Alias": lambda a: a[...],
    "AsStrided": lambda a: a.as_strided((2,), (1,)),
    "Baddbmm": lambda a: torch.baddbmm(a[None], C[None], a[None]),
    "BlockDiag": lambda a: torch.block_diag(a, a),
    "Bmm": lambda a: torch.bmm(a[None], C[None]),
    "Cat": lambda a: torch.cat([a, a]),
    "Ceil": torch.ceil,
    "Clone": torch.clone,
    "Conj": lambda a: (1j * a).conj(),
    "ConstantPadNd": lambda a: F.pad(a, (1, 1)),
    "Cumsum": lambda a: a.cumsum(0),
    "Deg2Rad": torch.deg2rad,
    "DiagEmbed": torch.diag_embed,
    "Diagonal": torch.diagonal,
    "Div": lambda a: a / 2,
    "Dot": lambda a: a[0].dot(C[0]),
    "Embedding": lambda a: F.embedding(INDEX, a),
    "Expand": lambda a: a.expand(3, 2, 2),
    "FftC2C": lambda a: torch.fft.fft(1j * a),
    "FftC2R": lambda a: torch.fft.irfft(1j * a),
    "Flip": lambda a: a.flip(0),
    "Floor": torch.floor,
    "Fmod": lambda a: a.fmod(2),
    "Index": lambda a: a[INDEX],
    "IndexAdd": lambda a: a.index_add(0, INDEX, C),
    "IndexCopy": lambda a: a.index_copy(0, INDEX, C),
    "IndexFill": lambda a: a.index_fill(0, INDEX[:1], 0),
    "IndexPut": lambda a: a.index_put((INDEX[:1],), C[0]),
    "IndexSelect": lambda a: a.index_select(0, INDEX),
    "Lerp": lambda a: a.lerp(C, 0.5),
    "MaskedFill": lambda a: a.masked_fill(C > 0.4, 0),
    "Max": lambda a: a.max(0).values,
    "Mean": torch.mean,
    "Min": lambda a: a.min(0).values,
    "Mm": lambda a: a @ C,
    "Mul": lambda a: a * C,
    "Mv": lambda a: C @ a[0],
    "Neg": torch.neg,
    "Permute": lambda a: a.permute(1, 0),
    "Rad2Deg": torch.rad2deg,
    "Remainder": lambda a: a % 2,
    "Repeat": lambda a: a.repeat(2, 1),
    "Roll": lambda a: a.roll(1),
    "Rot90": torch.rot90,
    "Round": torch.round,
    "Rsub": lambda a: 1 - a,
    "Scatter": lambda a: a.scatter(0, INDEX[None], 0),
    "ScatterAdd": lambda a: a.scatter_add(0, INDEX[None], a),
    "Select": lambda a: a[0],
    "Sign": torch.sign,
    "Slice": lambda a: a[1:],
    "Sort": lambda a: a.sort().values,
    "SparseAddmm": lambda a: torch.sparse.addmm(a, C.to_sparse(), a),
    "Split": lambda a: a.split(1)[0],
    "SplitWithSizes": lambda a: a.split([1, 1])[0],
    "Squeeze": lambda a: a[None].squeeze(),
    "Stack": lambda a: torch.stack([a, a]),
    "Sub": lambda a: a - C,
    "Sum": torch.sum,
    "T": torch.t,
    "ToCopy": lambda a: a.double(),
    "Topk": lambda a: a.topk(1).values,
    "Trace": torch.trace,
    "Transpose": lambda a: a.transpose(0, 1),
    "Tril": torch.tril,
    "Triu": torch.triu,
    "Unbind": lambda a: a.unbind()[0],
    "Unfold": lambda a: a.unfold(0, 1, 1),
    "UnsafeView": lambda a: a.T.reshape(4),
    "Unsqueeze": lambda a: a[None],
    "UpsampleBicubic2D": resized("bicubic", 2),
    "UpsampleBilinear2D": resized("bilinear", 2),
    "UpsampleLinear1D": resized("linear", 1),
    "UpsampleNearest1D": resized("nearest", 1),
    "UpsampleNearest2D": resized("nearest", 2),
    "View": lambda a: a.view(4),
    "ViewAsComplex": torch.view_as_complex,
    "ViewAsReal": lambda a: torch.view_as_real(1j * a),
    "Where": lambda a: a.where(C > 0.4, 0),
}
NONLINEAR = {
    "Abs": torch.abs,
    "BinaryCrossEntropy": lambda a: F.binary_cross_entropy(a, C),
    "BinaryCrossEntropyWithLogits": lambda a: F.binary_cross_entropy_with_logits(a, C),
    "Gather": lambda a: a.gather(0, INDEX[None]),  # it saves its operand, though only for the shape
    "HuberLoss": lambda a: F.huber_loss(a, C),
    "LinalgVectorNorm": lambda a: torch.linalg.vector_norm(a, dim=1),
    "Log": torch.log,
    "Log10": torch.log10,
    "Log1P": torch.log1p,
    "Log2": torch.log2,
    "LogSigmoid": F.logsigmoid,
    "LogSoftmax": lambda a: a.log_softmax(1),
    "Logaddexp": lambda a: a.logaddexp(C),
    "Logcumsumexp": lambda a: a.logcumsumexp(0),
    "Logit": torch.logit,
    "Logsumexp": lambda a: a.logsumexp(0),
    "Minimum": lambda a: a.minimum(C),
    "MseLoss": lambda a: F.mse_loss(a, C),
    "NllLoss": lambda a: F.nll_loss(a, INDEX),
    "Pow": lambda a: a**2,
    "Sigmoid": torch.sigmoid,
    "Softmax": lambda a: a.softmax(1),
    "Softplus": F.softplus,
    "SpecialEntr": torch.special.entr,
    "SpecialXlog1Py": lambda a: torch.special.xlog1py(C, a),
    "Tanh": torch.tanh,
    "Xlogy": lambda a: C.xlogy(a),
}
OPERATIONS = LINEAR | NONLINEAR
SOURCES = {path: path.read_text() for path in Path(torch_lgbfgs.__file__).parent.rglob("*.py")}


def node_of(kind, operation=None):
    result = (operation or OPERATIONS[kind])(C.clone().requires_grad_())
    return next(node for node in nodes_under([result]) if kind_of(node) == kind)


def test_every_kind_that_the_code_names_is_pinned():
    named = set(FIELDS).union(*(value for value in vars(nodes).values() if isinstance(value, frozenset)))
    for path, text in SOURCES.items():
        lines = [line for line in text.splitlines() if re.search(r"\bkind(_of)?\b|\bbinary\b", line)]
        named |= set(re.findall(r'"([A-Z]\w+)"', " ".join(lines))) if "trace" in path.parts else set()
    assert named - {"Error", "Backward"} == set(OPERATIONS)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", OPERATIONS)
def test_each_kind_is_made_by_its_operation_and_has_the_fields_that_we_read(kind):
    node = node_of(kind)
    assert is_linear(node) == (kind in LINEAR)
    for field in FIELDS.get(kind, "").split():
        saved(node, field)


def test_a_missing_second_derivative_is_seen():
    class Once(torch.autograd.Function):
        forward = staticmethod(lambda context, a: a.clone())
        backward = staticmethod(torch.autograd.function.once_differentiable(lambda context, gradient: gradient))

    a = C.clone().requires_grad_()
    assert lacks_derivative(torch.autograd.grad(Once.apply(a).exp().sum(), a, create_graph=True))
    assert not lacks_derivative(torch.autograd.grad(a.exp().sum(), a, create_graph=True))


def bent_in_place(a):
    b = a.clone()
    b[:1].exp_()
    return b


def test_a_node_that_hides_what_it_does_is_not_linear_and_may_have_poles():
    assert not is_linear(node_of("CopySlices", bent_in_place))
    assert signs_in(bent_in_place(C.clone().requires_grad_()).sum(), ()).may_have_poles


def test_no_term_is_read_under_such_a_node():
    t, p = randn(50), torch.ones(2, dtype=torch.float64, requires_grad=True)
    result = fit([p], lambda: bent_in_place((p[0] * t.sin() + p[1].exp() - t).square()).sum(), max_iter=100).result
    assert result.converged and result.route != "gauss-newton" and not p.grad.abs().max() > 1e-3


@pytest.mark.parametrize("kind", sorted(nodes.BOUNDED))
def test_a_loss_of_bounded_curvature_has_no_poles(kind):
    result = OPERATIONS[kind](a := C.clone().requires_grad_())
    assert not signs_in(result.mean() + a.square().sum() / 3 + (a * a).sum(), ()).may_have_poles


@pytest.mark.parametrize(
    "function",
    [
        torch.sqrt,
        torch.log,
        torch.reciprocal,
        torch.norm,
        lambda a: a**1.5,
        lambda a: a / a.sum(),
        lambda a: a.xlogy(a),
        lambda a: a**a,
    ],
)
def test_any_other_may_have_some(function):
    assert signs_in(function(torch.ones(2, requires_grad=True)).sum(), ()).may_have_poles


def test_one_file_alone_reads_what_they_save():
    assert [path.name for path, text in SOURCES.items() if "._saved_" in text or '"_saved_{' in text] == ["nodes.py"]


def test_every_operation_that_the_meter_names_is_one_of_torchs():
    spaces = torch, torch.Tensor, torch.linalg, F, torch.ops.aten
    named = set().union(*(value for value in vars(meter).values() if isinstance(value, frozenset)), [meter.ATTENTION])
    exists = lambda name: any(hasattr(space, each) for space in spaces for each in (name, f"_{name}", f"__{name}__"))
    assert not [name for name in named if not exists(name)]


def test_attention_counts_as_its_two_products():
    q, counted = torch.zeros(2, 100, 8, requires_grad=True), meter.Meter()
    with torch.no_grad():
        counted.count(meter.ATTENTION, (q, q, q), {}, F.scaled_dot_product_attention(q, q, q))
    assert counted.others.products == 2 * (2 * 2 * 100 * 100 * 8)
