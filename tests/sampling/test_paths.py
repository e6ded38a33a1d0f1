import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import torchfgmc as fg
from torchfgmc.inversion.interface import DEFAULT_TOLERANCE
from torchfgmc.sampling.splitmix import output, outputs
from torchfgmc.sampling.uniforms import PartUniforms, SobolUniforms, Uniforms

from references import GAS, POWER, SPIKES, assert_mean, tensor

UNEVEN = [0.0, 1 / 8760, 0.01, 0.02, 0.5]
CPU = torch.device("cpu")


def test_splitmix_known_answers():
    known = [6457827717110365317, 3203168211198807973, 9817491932198370423, 4593380528125082431, 16408922859458223821]
    assert [output(1234567, n) for n in range(5)] == known
    assert [z % 2**64 for z in outputs(1234567, torch.arange(5)).tolist()] == known


def test_every_key_gives_independent_uniforms():
    keys = [(0, 0, 0), (1, 0, 0), (2**32, 0, 0), (2**63, 0, 0), (0, 1, 0), (0, 0, 1)]
    u = torch.cat([Uniforms(seed, stream)(factor, range(50_000), range(3), CPU) for seed, stream, factor in keys])
    u = torch.cat([u[:, :-1], u[:3, 1:]])
    assert (torch.corrcoef(u) - torch.eye(len(u))).abs().max() < 4.5 / 50_000**0.5
    assert stats.kstest(u[:-3].flatten().numpy(), "uniform").pvalue > 1e-3


def test_sobol_points_are_stratified_however_they_are_cut():
    sobol = SobolUniforms(seed=3, n_factors=2)
    u = sobol(1, range(1024), range(5), CPU)
    assert ((u * 1024).long().sort(1).values == torch.arange(1024)).all()
    assert torch.equal(sobol(1, range(300, 777), range(2, 4), CPU), u[2:4, 300:777])


@settings(max_examples=20, deadline=None, derandomize=True, database=None)
@given(st.sampled_from([GAS, POWER, SPIKES]), st.integers(0, 2**64 - 1), st.integers(1, 600), st.integers(0, 2**40))
def test_paths_do_not_depend_on_back_end_or_chunks(process, seed, n_paths, first_path):
    options = {"x0": torch.linspace(-1, 1, n_paths), "first_path": first_path, "stream": seed % 7}
    fused = process.simulate(UNEVEN, n_paths, seed, backend="fused", **options)
    defined = process.simulate(UNEVEN, n_paths, seed, backend="torch", **options)
    torch.testing.assert_close(defined, fused, rtol=0, atol=DEFAULT_TOLERANCE)
    assert torch.equal(
        torch.cat(list(process.simulate_chunks(UNEVEN, n_paths, seed, chunk_size=131, **options))), fused
    )
    assert torch.equal(process.simulate(UNEVEN, n_paths, seed, dtype=torch.float32, **options), fused.float())
    assert torch.equal(process.simulate(UNEVEN[1:], n_paths, seed, **options), fused[:, 1:])
    assert torch.equal(fused[:, 0], options["x0"].double())


@pytest.mark.parametrize("process", [GAS, POWER, SPIKES, fg.NTSOU(3, 0, 0.3, 0.4, 0.1)])
@pytest.mark.parametrize("dt", [1 / 8760, 1 / 12])
def test_the_direct_look_up_is_within_a_sliver_of_the_tolerance_in_probability(process, dt):
    step = process.innovation(dt)
    fused, defined = (process.simulate([dt], 50_000, 0, backend=name)[:, 0] for name in ("fused", "torch"))
    is_resolved = (fused - defined).abs() > step.accuracy.resolution
    assert ((step.cdf(fused) - step.cdf(defined)) * is_resolved).abs().max() < 0.05 * DEFAULT_TOLERANCE


@pytest.mark.parametrize("process", [GAS, SPIKES, fg.NTSOU(3, 0, 0.3, 0.4, 0.1), fg.GaussianOU(4, 1)])
def test_every_cell_and_the_far_tails_agree_with_the_search(process):
    """Six points in each cell, the knots and their neighbours, and both tails down to the least uniform."""
    stepper = process.stepper(tensor([1 / 365]), torch.Size(), DEFAULT_TOLERANCE, None)
    knots = stepper.recursion.table.knots[0]
    tails = torch.cat([2.0 ** -torch.linspace(1, 14, 20_000).double(), 2.0 ** -torch.arange(1, 54).double()])
    u = torch.cat([tails, 1 - tails, knots, knots - 1e-12, knots + 1e-7]).clamp(2.0**-53, 1 - 2.0**-53)
    paths = range(len(u))
    given = PartUniforms.of(Uniforms(0), [0], {0: u[None, None]}, paths)
    fused, defined = (stepper.sample(given, 0, paths, 0 * u, torch.float64, name)[:, 0] for name in ("fused", "torch"))
    step = process.innovation(1 / 365)
    miss = (step.cdf(fused) - step.cdf(defined)).abs() * ((fused - defined).abs() > step.accuracy.resolution)
    assert miss.max() < 0.05 * DEFAULT_TOLERANCE
    assert (miss <= 1e-6 * u.minimum(1 - u) + 1e-15).all()

    single = stepper.sample(given, 0, paths, 0 * u, torch.float32, "fused")[:, 0].double()
    for side in [1 - u] if process is SPIKES else [u, 1 - u]:  # spikes have an atom in place of a lower tail
        is_far = (side > 0.9e-9) & (side < 1e-3)
        reached = step.cdf(single[is_far])
        torch.testing.assert_close(reached if side is u else 1 - reached, side[is_far], rtol=1e-3, atol=0)


@pytest.mark.parametrize("n_times", [1, 8, 24, 25, 57])
def test_paths_fill_any_shape(n_times):
    times = torch.arange(1, n_times + 1, dtype=torch.float64) / 365
    model = fg.SpotModel([GAS, fg.GaussianOU(4, 1)], 20.0)
    fused, defined = (model.simulate(times, 269, 0, backend=name) for name in ("fused", "torch"))
    torch.testing.assert_close(fused, defined, rtol=DEFAULT_TOLERANCE, atol=0)


def test_a_stacks_compiled_loop_agrees_with_torch():
    def market(sigma, dtype=torch.float64):
        stack = fg.Stack([-1.0, -0.02, 0.0, 0.5, 1.0, 1.2, 1.5, 2.5, 8.0], level_factors=[0])
        factors = [fg.GaussianOU(0.35, sigma), fg.GaussianOU(100, 25)]
        model = fg.DayAheadModel(factors, 80.0, stack=stack, valuation_date="2027-01-01")
        instruments = [fg.Future("2027-01-04", "2027-01-08"), fg.Forward(0.1)]
        times = torch.arange(1, 28, dtype=torch.float64) / 1460
        return model.simulate_market(times, 269, 0, instruments=instruments, dtype=dtype, backend="torch")

    defined = market(tensor(0.6, grad=True))  # a gradient keeps it in torch
    assert defined.forwards.requires_grad
    torch.testing.assert_close(market(0.6), defined, rtol=1e-10, atol=1e-10)
    torch.testing.assert_close(market(0.6, torch.float32), defined, rtol=1e-4, atol=1e-3, check_dtype=False)


def test_paths_do_not_depend_on_threads(monkeypatch):
    expected = POWER.simulate(UNEVEN, 10**5, seed=0)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 5)
    assert torch.equal(POWER.simulate(UNEVEN, 10**5, seed=0), expected)


@pytest.mark.parametrize("process", [GAS, POWER, SPIKES, fg.NTSOU(3, 0, 0.3, 0.4, 0.1), fg.GaussianOU(4, 1)])
def test_many_short_steps_have_the_law_of_one_long_one(process):
    x = process.simulate(torch.arange(1, 241, dtype=torch.float64) / 8760, 40_000, seed=0, x0=0.3)[:, -1]
    z, points = process.innovation(240 / 8760), tensor([-0.5, -0.1, -0.01, 0.01, 0.1, 0.5])
    x = x - 0.3 * torch.exp(-process.b * 240 / 8760)
    cdf = z.cdf(points)
    assert (
        ((x[:, None] <= points).double().mean(0) - cdf).abs() <= 4 * (cdf * (1 - cdf) / len(x)).sqrt() + 1e-12
    ).all()
    assert_mean(x, z.mean)


def test_steps_that_differ_by_rounding_share_a_table():
    hours = torch.linspace(0, 3, 26281, dtype=torch.float64)
    assert not GAS.transition(hours[:-1], hours[1:]).key.any()
    assert GAS.transition([0.0, 1.0], [1.0, 2.000001]).key.tolist() == [0, 1]


def test_a_change_of_a_parameter_reaches_the_paths():
    sigma = tensor(1.0)
    process = fg.GaussianOU(b=1, sigma=sigma)
    before = process.simulate([1.0], 100, seed=0)
    sigma.data.mul_(2)
    torch.testing.assert_close(process.simulate([1.0], 100, seed=0), 2 * before, rtol=0, atol=1e-5)
    sigma.data.neg_()
    with pytest.raises(ValueError, match="sigma"):
        process.simulate([1.0], 100, seed=0)
    process.sigma = 1.0
    assert torch.equal(process.simulate([1.0], 100, seed=0), before)


def test_only_a_missing_seed_touches_torchs_generator():
    with torch.random.fork_rng():
        state = torch.manual_seed(0).get_state()
        fg.price(fg.Asian(1.0, UNEVEN), fg.SpotModel(GAS), fg.MonteCarlo(256, seed=0, sobol=True))
        assert torch.equal(torch.get_rng_state(), state)
        first, second = GAS.simulate([1.0], 5), GAS.simulate([1.0], 5)
        torch.manual_seed(0)
        assert torch.equal(GAS.simulate([1.0], 5), first)
        assert not torch.equal(first, second)


def test_a_batch_equals_the_loop():
    alphas, speeds = tensor([[-1.0], [0.0], [0.6], [1.0], [1.7]]), torch.linspace(1, 30, 14, dtype=torch.float64)
    batch = fg.OUTS(speeds, alphas, 0.3, 4, 5, 1, tensor([0.0, 1.0] * 7))
    paths, cdf = batch.simulate([0.01, 0.11], 200, seed=1), batch.innovation(0.01).cdf(0.05)
    torch.testing.assert_close(batch.simulate([0.01, 0.11], 200, seed=1, backend="torch"), paths, rtol=0, atol=1e-13)
    for i, j in (0, 0), (0, 13), (1, 3), (2, 6), (3, 7), (4, 12), (4, 13):
        single = fg.OUTS(speeds[j], alphas[i, 0], 0.3, 4, 5, 1, j % 2)
        torch.testing.assert_close(paths[i, j], single.simulate([0.01, 0.11], 200, seed=1), rtol=0, atol=1e-9)
        assert cdf[i, j].item() == pytest.approx(single.innovation(0.01).cdf(0.05).item(), abs=1e-12)


@pytest.mark.parametrize("process", [GAS, fg.OUTS(5, -1, -0.5, 5, 6, 20, 10), fg.TSOU(2, 1.0, 0.3, 6, 5, 0.1, 0.5)])
def test_gradients_of_draws_match_differences(process):
    leaves = {name: value.clone().requires_grad_() for name, value in process.named_parameters().items()}

    def total(values):
        variant = process.with_parameters(values)
        draws = variant.innovation(0.1, 1e-10).rsample((20,), seed=0)
        return variant.simulate([0.1, 0.15], 20, seed=1, tolerance=1e-10).square().sum() + draws.sum()

    gradients = torch.autograd.grad(total(leaves), list(leaves.values()))
    for (name, value), gradient in zip(process.named_parameters().items(), gradients, strict=True):
        difference = (total({name: value + 1e-5}) - total({name: value - 1e-5})) / 2e-5
        assert gradient.item() == pytest.approx(difference.item(), rel=1e-3, abs=1e-4), name


def test_gradients_that_would_be_wrong_are_refused_or_flagged():
    sigma = tensor(1.0, grad=True)
    with pytest.raises(ValueError, match="fused"):
        fg.GaussianOU(1, sigma).simulate([1.0], 5, backend="fused")
    with pytest.raises(RuntimeError, match="first derivatives only"):
        torch.autograd.grad(fg.GaussianOU(1, sigma).simulate([1.0], 5).sum(), sigma, create_graph=True)
    with pytest.warns(RuntimeWarning, match="infinite variance"):
        fg.OUTS(sigma, -4, -4, 9, 9, 1000, 0).simulate([0.1], 5)
    with pytest.warns(RuntimeWarning, match="c_n is 0"):
        fg.OUTS(1, 0.5, 0.5, 9, 9, 1, tensor(0.0, grad=True))
