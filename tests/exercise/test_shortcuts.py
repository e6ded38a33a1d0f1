"""What makes long contracts under several factors quick leaves their values alone."""

import numpy as np
import pytest
import torch

import torchfgmc as fg
from torchfgmc.pricing.defaults import default_engine
from torchfgmc.pricing.exercise.kronecker import between

TIMES = (np.arange(1, 41) / 40).tolist()
MODEL = fg.SpotModel([fg.GaussianOU(0.3, 0.4), fg.GaussianOU(60, 2.0)], 30.0)
STORAGE = fg.Storage(TIMES, 10, 1, 1, start_inventory=8, end_inventory=2)


@pytest.mark.parametrize("shape", [(3, 8, 8), (2, 11, 19), (5, 34, 9)])
def test_two_lattices_step_as_their_matrices_do(shape):
    rng = np.random.default_rng(0)
    left, grids, right = rng.normal(size=[shape[1]] * 2), rng.normal(size=shape), rng.normal(size=[shape[2]] * 2)
    np.testing.assert_allclose(between(left.T, grids, right), left.T @ grids @ right, atol=1e-12)


def test_hedges_cut_the_error_and_keep_the_value():
    exact = fg.price(STORAGE, MODEL).value
    plain, hedged = (
        fg.price(STORAGE, MODEL, fg.LeastSquaresMonteCarlo(4000, 0, n_fit_paths=4000, hedges=n)) for n in (0, 3)
    )
    assert hedged.stderr < plain.stderr / 2
    assert -4 * hedged.stderr - 0.002 * exact < hedged.value - exact < 4 * hedged.stderr


def test_a_tolerance_stops_at_the_first_fifth_that_meets_it():
    def run(n_paths, **options):
        return fg.price(STORAGE, MODEL, fg.LeastSquaresMonteCarlo(n_paths, 0, n_fit_paths=500, **options))

    two_fifths = run(2000)
    stopped = run(5000, tolerance=1.01 * (two_fifths.stderr / two_fifths.value).item())
    assert stopped.n_paths == 2000
    torch.testing.assert_close([stopped.value, stopped.stderr], [two_fifths.value, two_fifths.stderr])
    assert run(5000, tolerance=0).n_paths == 5000


def test_only_a_long_contract_under_several_factors_is_hedged_by_default():
    three = fg.SpotModel([fg.GaussianOU(b, 0.5) for b in (1, 5, 25)], 30.0)
    long = fg.Storage((np.arange(1, 366) / 365).tolist(), 10, 1, 1)
    assert [default_engine(contract, three).hedges for contract in (STORAGE, long)] == [0, 3]


def test_a_lattice_found_on_few_levels_is_within_its_error_of_the_exact_grid():
    days = (np.arange(1, 161) / 365).tolist()
    on_steps, off_steps = (fg.Storage(days, 10, 0.5 + nudge, 1, end_inventory=0) for nudge in (0, 2**0.5 * 1e-6))
    exact = fg.price(on_steps, MODEL, fg.DynamicProgramming(1e-4))
    found = fg.price(off_steps, MODEL)
    assert abs(found.value - exact.value) < found.error + exact.error
    assert found.error < 5e-4 * found.value


def test_a_books_payoffs_take_the_seed_of_the_engine_for_its_assets():
    book = fg.Book([fg.Swing(30.0, TIMES[:2], max_rights=1), fg.Asian(30.0, TIMES[:2])])
    found = fg.price(book, MODEL, fg.LeastSquaresMonteCarlo(200, seed=1, n_fit_paths=200))
    torch.testing.assert_close(found.value[1], fg.price(book.contracts[1], MODEL, fg.MonteCarlo(seed=1)).value)
