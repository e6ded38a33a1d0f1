import numpy as np
import pytest
from scipy import stats

import torchfgmc as fg
from benchmarks import peers

from references import SPIKES, assert_within_errors, lines, process_of, tensor

PAPER = {"b": 0.1, "beta_p": 2.5, "beta_n": 3.5, "c_p": 0.5, "c_n": 1.0, "gamma_c": 0.2}


@pytest.mark.filterwarnings("ignore:The single FFT")
@pytest.mark.parametrize("line", lines("innovations")[::7])
def test_its_bound_covers_its_error(line):
    z = process_of(line).innovation(line["dt"], method=fg.SingleFFT())
    assert (z.cdf(line["x"]) - tensor(line["cdf"])).abs().max() <= z.accuracy.cdf + 1e-10


def test_it_prices_long_steps_and_warns_on_short_ones():
    model, call = fg.SpotModel(fg.OUNTS(0.2162, 0.4, 0.256, 0.201)), fg.European(1.0, 1.0)
    assert model.process.innovation(1.0, method=fg.SingleFFT()).accuracy.cdf < 1e-4
    result = fg.price(call, model, fg.MonteCarlo(10**6, seed=0, method=fg.SingleFFT()))
    assert_within_errors(result.value, fg.price(call, model).value, result.stderr)
    with pytest.warns(RuntimeWarning, match="error bound"):
        model.process.innovation(1 / 8760, method=fg.SingleFFT())


@pytest.mark.filterwarnings("ignore:The single FFT")
def test_it_keeps_the_atom_and_refuses_gradients():
    z = SPIKES.innovation(0.1, method=fg.SingleFFT())
    assert z.icdf(0.5) == z.atom_location
    with pytest.raises(ValueError, match="no gradients"):
        fg.GaussianOU(1, tensor(1.0, grad=True)).simulate([1.0], 5, method=fg.SingleFFT())


@pytest.mark.parametrize(
    ("family", "peer", "alpha", "dt"),
    [
        (fg.OUTS, peers.exact_ou_ts, -1, 1.0),
        (fg.OUTS, peers.exact_ou_ts, -2, 30.0),
        (fg.TSOU, peers.exact_ts_ou, 0.4, 1.0),
        (fg.TSOU, peers.exact_ts_ou, 0.8, 1 / 365),
        (fg.TSOU, peers.exact_ts_ou, 0.8, 10.0),
        (fg.TSOU, peers.paper_ts_ou, 0.8, 1.0),
    ],
)
def test_our_samples_match_the_peers(family, peer, alpha, dt):
    parameters = PAPER | {"alpha_p": alpha, "alpha_n": alpha}
    theirs = peer(parameters, dt, 200_000, np.random.default_rng(0))
    ours = family(**parameters).simulate([dt], 200_000, seed=0)[:, 0].numpy()
    assert stats.ks_2samp(ours.round(9), theirs.round(9)).pvalue > 1e-3  # rounding makes the two atoms one
