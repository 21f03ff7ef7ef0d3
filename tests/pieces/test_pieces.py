"""Each piece's kernel against its definition, and pieces under torch's rules."""

import gc
import inspect
import pkgutil
from importlib import import_module

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchdns as td
from tests.examples import MONTHS
from tests.oracles import close
from torchdns.models.parts.market import read_market
from torchdns.models.parts.market_rules import Rules, widths
from torchdns.pieces import piece

MARKET = [(width,) for width in widths(2)[1]]
FLOOR = [(4,), (4, 3), (4,)]
SUMS = {"weights": torch.ones(4, 4, dtype=torch.float64).tril() / 4, "curvatures": True}
COUPONS = {
    "spans": torch.tensor([-0.005, -0.01, -0.015, -0.02], dtype=torch.float64),
    "annuities": torch.tensor([[0.5, 0.5, 0, 0], [0.5] * 4], dtype=torch.float64),
    "last": torch.tensor([1, 3]),
}
#: The shapes of each piece's own axes, and its settings. Positive numbers suit them all.
PIECES = {
    "curves.affine._adjustment": ([(), (), (3, 3)], {}),
    "curves.bends._floor_on_a_date": ([(3,), *FLOOR], SUMS),
    "curves.bends._par_on_a_date": ([(3,), (4,), (4, 3), *FLOOR], SUMS | COUPONS),
    "curves.nelson_siegel.loadings_for": ([(5,), ()], {}),
    "curves.nelson_siegel._with_second_hump": ([(5,), (2,)], {}),
    "curves.shadow.shadow_forwards": ([(4,), (), (3, 3)], {}),
    "layers.covariance.scaled_unit_lower": ([(10,)], {}),
    "layers.covariance._covariance": ([(6,)], {}),
    "layers.elementwise._separated": ([(2,)], {"side": -1.0, "gap": 0.4}),
    "layers.mean_reversion._cayley": ([(3, 3)], {}),
    "layers.transition._stable_block": ([(4, 4), (4, 4)], {}),
    "layers.transition.stable_moments": ([(3, 3), (6,)], {}),
    "curves.surveys.mean_powers": ([(3, 3)], {"spans": ((0, 0), (2, 6))}),
    "models.parts.motion.fields_by_date": ([(4, 4), (3,), (1,), (1,), *MARKET], {}),
    "models.parts.motion.adaptive_loadings": ([(5,)], {}),
    "models.parts.motion.motion_over_a_step": ([(6,)], {"step": 0.25}),
    "models.arbitrage_free._over_a_step": ([(3, 3), (3, 3), ()], {}),
    "models.base.scaled": ([(3, 3), (3,)], {}),
    "models.fused._fields": ([(3, 3), (6,), (3,), (), (4,), (4,)], {}),
}


def test_every_piece_is_listed():
    found = set()
    for package in ("curves", "layers", "models"):
        for module in pkgutil.walk_packages(
            import_module(f"torchdns.{package}").__path__, f"torchdns.{package}."
        ):
            functions = inspect.getmembers(import_module(module.name), inspect.isfunction)
            found |= {f"{own.__module__}.{name}" for name, own in functions if hasattr(own, "plan")}
    assert found == {f"torchdns.{name}" for name in [*PIECES, "models.parts.market._read"]}


@pytest.mark.parametrize("name", PIECES)
@settings(max_examples=6)
@given(st.integers(0, 999), st.sampled_from([(), (1,), (2,), (11,), (3, 4), (3, 67)]))
def test_a_kernel_is_its_definition(name, seed, batch):
    module, function = f"torchdns.{name}".rsplit(".", 1)
    kernel, (shapes, options) = getattr(import_module(module), function), PIECES[name]
    rng, arguments = np.random.default_rng(seed), []
    for shape in shapes:
        # Some arguments are shared by a part of the batch, or by all of it.
        leading = [size if rng.random() < 0.7 else 1 for size in batch]
        values = rng.uniform(0.05, 0.6, (*leading, *shape))
        values += 2 * np.eye(*shape) if len(shape) == 2 else 0
        # And some need no gradient.
        arguments.append(torch.tensor(values, requires_grad=not arguments or rng.random() < 0.7))
    free = [own for own in arguments if own.requires_grad]
    whole = torch.broadcast_shapes(*(own.shape[: len(batch)] for own in arguments))
    spread = [own.expand((*whole, *shape)) for own, shape in zip(arguments, shapes, strict=True)]

    answers = []
    for outputs in (kernel(*arguments, **options), kernel.__wrapped__(*spread, **options)):
        values = torch.cat(
            [own.flatten() for own in (outputs if isinstance(outputs, tuple) else [outputs])]
        )
        total = (values * torch.arange(len(values)).cos()).sum()
        answers.append([values, *torch.autograd.grad(total, free, materialize_grads=True)])
    for found, expected in zip(*answers, strict=True):
        close(found, expected, 1e-9)


@given(st.integers(0, 999), st.floats(0, 0.5), st.integers(1, 59), st.booleans())
def test_the_markets_kernel_is_its_definition(seed, gaps, cut, guarded):
    rng = np.random.default_rng(seed)
    y = td.demo_panel(60, seed=seed).select(maturities=MONTHS).yields.numpy() - 4
    y = np.stack([y, y[::-1].round(1), 2 * y][: 2 + seed % 2])
    y[:, rng.integers(60) :] += rng.choice([0, 8])
    y[0, rng.integers(60), rng.integers(6)], y[1, rng.integers(4)] = 103, rng.choice([0, -50])
    y[1, 30:40], y[0, 20 : rng.integers(20, 45)] = y[1, 30], np.nan
    y = torch.tensor(np.where(rng.random(y.shape) < gaps, np.nan, y))
    loadings = td.curves.nelson_siegel_loadings(MONTHS, 0.04)
    rules = Rules(1.0, 1 / 36, 1 / 96) if guarded else Rules(0.25, 0.0, 0.0)

    # Yields that need a gradient take the definition.
    expected, memory = read_market(y.clone().requires_grad_(), loadings, rules, None)
    early, carried = read_market(y[:, :cut], loadings, rules, None)
    late, carried = read_market(y[:, cut:], loadings, rules, carried)
    assert memory.requires_grad and not carried.requires_grad
    close(carried, memory, 1e-7)
    for first, second, whole in zip(early, late, expected, strict=True):
        close(torch.cat([first, second], 1), whole, 1e-7)


@piece(2, 1)
def solved(matrix, vector):
    return td.numerics.linalg.solve(matrix, vector).exp(), matrix.sum(-1)


def test_a_piece_of_ones_own_pivots_and_has_every_derivative():
    matrix = torch.tensor([[0.0, 2], [1, 3]], dtype=torch.float64, requires_grad=True)
    vectors = torch.rand(4, 2, dtype=torch.float64).mT[..., ::2].requires_grad_()
    close(solved(matrix, vectors)[0], torch.linalg.solve(matrix, vectors.mT).mT.exp())
    assert torch.autograd.gradcheck(solved, (matrix, vectors), check_batched_grad=True)
    assert torch.autograd.gradgradcheck(solved, (matrix, vectors))
    close(
        torch.func.jacrev(lambda own: solved(own, vectors)[0])(matrix),
        torch.autograd.functional.jacobian(lambda own: solved(own, vectors)[0], matrix),
    )
    single = solved(matrix.float(), vectors.float())[0]
    assert single.dtype == torch.float32
    close(
        *torch.autograd.grad(single.sum(), matrix),
        *torch.autograd.grad(solved(matrix, vectors)[0].sum(), matrix),
        1e-5,
    )


@piece(1)
def ranked(x):
    filled = x.masked_fill(x.isnan(), 0)
    largest = filled.argmax(-1, keepdim=True)
    tests = (filled >= 1) & ~(filled == 2) | (filled > 5).any(-1, keepdim=True)
    return (
        filled.sort(-1).values,
        (filled.cumsum(-1) * tests).gather(-1, largest),
        filled.cummin(-1).values.diff(dim=-1).clamp_min(-1).where(tests[..., 1:], 3),
        filled.amax(-1).lerp(filled.amin(-1), 0.25),
    )


@given(st.lists(st.sampled_from([np.nan, -1.5, 0, 1, 2, 3, 7]), min_size=2, max_size=25))
def test_conditions_and_orders_are_torchs(values):
    x = torch.tensor([values, values[::-1], values], dtype=torch.float64)
    for found, expected in zip(ranked(x), ranked.__wrapped__(x), strict=True):
        close(found, expected)


@pytest.mark.parametrize("members", [1, 64])
@pytest.mark.parametrize("function", [torch.exp, torch.expm1])
def test_the_kernels_exponentials_are_torchs_over_the_whole_range(members, function):
    inside, kernel = torch.linspace(-708, 709, 640, dtype=torch.float64), piece(1)(function)
    for x in (inside, inside / 700, inside * 1e-14):
        found = torch.cat([kernel(own) for own in x.view(-1, members, 1)]).flatten()
        # A large argument's own rounding is magnified.
        assert ((found / function(x) - 1).abs() <= 1e-15 + 3e-16 * x.abs()).all()
    ends = torch.tensor([-np.inf, -1e300, -746, 0, 710, 1e300, np.inf, np.nan], dtype=torch.float64)
    torch.testing.assert_close(
        kernel(ends.expand(members, -1))[0], function(ends), rtol=0, atol=0, equal_nan=True
    )


def test_the_data_have_a_gradient_where_no_parameter_does():
    slopes = []
    for backend in ("fused", "reference"):
        model = td.DynamicNelsonSiegel(MONTHS, backend=backend).requires_grad_(False)
        y = td.demo_panel(9).select(maturities=MONTHS).yields.clone().requires_grad_()
        slopes += torch.autograd.grad(model.log_prob(y), y)
    close(*slopes)


def test_threads_keep_their_sums_of_a_shared_gradient_apart(monkeypatch):
    monkeypatch.setattr("torchdns.kernels.runner._WORK_PER_THREAD", 1)
    monkeypatch.setattr("torchdns.pieces.plan.kernel_threads", lambda: 3)
    generator = torch.Generator().manual_seed(0)
    matrix = (3 * torch.eye(2, dtype=torch.float64) + 1).requires_grad_()
    vectors = torch.rand(4001, 2, dtype=torch.float64, generator=generator).requires_grad_()
    found, expected = (own(matrix, vectors)[0] for own in (solved, solved.__wrapped__))
    close(found, expected)
    slopes = [torch.autograd.grad(own.sum(), (matrix, vectors)) for own in (found, expected)]
    for pair in zip(*slopes, strict=True):
        close(*pair)


@piece(1)
def weighted(x, *, table):
    return (x @ table.mT).exp(), x.square()


def test_a_table_that_was_changed_in_place_gets_a_new_kernel():
    x, table = torch.rand(5, 3, dtype=torch.float64), torch.eye(3, dtype=torch.float64)[:2]
    for _ in range(2):
        close(weighted(x, table=table)[0], (x @ table.mT).exp())
        table[0, 1] += 0.5


@pytest.mark.parametrize("used", [0, 1])
def test_an_output_without_a_gradient_is_left_out(used):
    x = torch.rand(5, 3, dtype=torch.float64, requires_grad=True)
    table = torch.rand(2, 3, dtype=torch.float64)
    totals = [own(x, table=table)[used].sum() for own in (weighted, weighted.__wrapped__)]
    close(*[torch.autograd.grad(own, x)[0] for own in totals])


@pytest.mark.parametrize("options", [{}, {"quotes": "par"}])
def test_backward_lets_the_forward_pass_go_and_can_be_repeated(options):
    from torchdns.kalman.fused.passes import TensorPass

    def held():
        gc.collect()
        return sum(issubclass(type(own), TensorPass) for own in gc.get_objects())

    model, before = td.DynamicNelsonSiegel(MONTHS, **options), held()
    loss = model.log_prob(td.demo_panel(9).select(maturities=MONTHS).yields)
    assert held() > before
    first = torch.autograd.grad(loss, [*model.parameters()], retain_graph=True)
    assert held() == before
    for again, expected in zip(
        torch.autograd.grad(loss, [*model.parameters()]), first, strict=True
    ):
        close(again, expected)
