import inspect
import runpy
import sys

import numpy as np
import pandas as pd
import pytest
import torch

import torchfgmc as fg

from exercise.assets import ASSETS, AUCTION, GAS, HOURS, PLANT, STORAGE, TERMS, battery, swing

gymnasium = pytest.importorskip("gymnasium")
RANDOM = np.random.default_rng


def episode(env, choose, seed=0):
    """The observations before each decision, the rewards and the volumes, each with a row for each environment."""
    observations, _ = env.reset(seed=seed)
    found, ended = [], [False]
    while not np.any(ended):
        assert observations in env.observation_space
        following, rewards, ended, cut_short, info = env.step(choose(len(found), observations))
        found.append((observations, rewards, info["volume"]))
        observations = following
    assert ended.all() and not cut_short.any() and observations in env.observation_space
    return [np.stack(part, 1) for part in zip(*found, strict=True)]


def wildly(n_envs):
    random = RANDOM(0)
    leaning = random.normal(size=n_envs)
    return lambda t, observations: (leaning + random.standard_cauchy(n_envs))[:, None]


def real_prices(n_paths):
    return 50 + 40 * RANDOM(1).normal(size=(n_paths, 71))


@pytest.mark.parametrize("name", ASSETS)
def test_any_actions_keep_the_terms(name):
    model, asset, check = ASSETS[name]
    _, _, volumes = episode(fg.AssetEnv(asset, model, 200), wildly(200))
    check(torch.from_numpy(volumes))
    assert volumes.std(0).max() > 0.1


@pytest.mark.parametrize("name", ["storage", "monthly swing", "battery that bids", "plant"])
def test_gymnasium_accepts_one_environment(name):
    from gymnasium.utils.env_checker import check_env

    check_env(fg.AssetEnv(ASSETS[name][1], ASSETS[name][0], 2).single(), skip_render_check=True)


def test_episodes_follow_each_other_and_a_seed_fixes_them():
    env = gymnasium.wrappers.vector.RecordEpisodeStatistics(fg.AssetEnv(STORAGE, GAS, 3))
    actions = np.ones((3, 1), np.float32)
    runs = []
    for seed in 5, 5, 6:
        env.reset(seed=seed)
        runs.append([env.step(actions) for _ in range(23)])
    rewards = [np.stack([step[1] for step in run]) for run in runs]
    assert [t for t, step in enumerate(runs[0]) if step[2].all()] == [10, 22]
    assert not rewards[0][11].any() and not np.allclose(rewards[0][:11], rewards[0][12:])
    assert runs[0][22][4]["episode"]["r"] == pytest.approx(rewards[0][12:].sum(0))
    assert np.array_equal(rewards[0], rewards[1]) and not np.allclose(rewards[0], rewards[2])


@pytest.mark.parametrize(("foresight", "n_known"), [("none", 31), ("day", 47), ("bid", 24)])
def test_nothing_tells_of_a_price_before_it_is_known(foresight, n_known):
    """At decision 30, on a day of 23 hours that runs from 24 to 46."""

    def told(prices):
        env = fg.AssetEnv(battery(foresight), prices, 8, context=2, calendar=TERMS["calendar"])
        observations, rewards, _ = episode(env, wildly(8))
        return np.hstack([observations[:, :31].reshape(8, -1), rewards[:, :30]])

    prices = real_prices(1)[0]
    seen = told(prices)
    assert np.array_equal(told(prices + 9 * (np.arange(71) >= n_known)), seen)
    assert not np.array_equal(told(prices + 9 * (np.arange(71) == n_known - 1)), seen)


def test_a_bidder_sees_yesterday_at_the_same_hours():
    hours = pd.date_range("2027-03-27", "2027-03-30", freq="h", tz="Europe/Berlin", inclusive="left")
    env = fg.AssetEnv(battery("bid"), pd.Series(100.0 * hours.day + hours.hour, hours), 1)
    observations = pd.DataFrame(episode(env, wildly(1))[0][0], hours, env.observation_names)
    assert observations.loc["2027-03-29 22:00", ["spot[0]", "spot[1]", "spot[2]"]].tolist() == [2822, 2823, 2800]
    assert not observations.loc["2027-03-27", "spot[0]":].any(axis=None)


def test_the_days_before_an_episode_are_the_historys_or_the_curves():
    hours = pd.date_range("2027-03-26", "2027-03-30", freq="h", tz="Europe/Berlin", inclusive="left")
    history = pd.Series(100.0 * hours.day + hours.hour, hours).tz_convert("UTC")
    env = fg.AssetEnv(battery("bid"), history, 1, context=2, calendar=TERMS["calendar"])
    assert env.reset()[0][0, -48:].tolist() == [*range(2600, 2624), *[0] * 24]
    curve = 40.0 + np.arange(200)
    rising = fg.SpotModel(fg.GaussianOU(4, 1), (np.arange(200) / 8760, curve), **TERMS)
    assert fg.AssetEnv(battery("bid"), rising, 1).reset()[0][0, -24:] == pytest.approx(curve[24:48])


def test_windows_of_a_history_have_its_prices_and_calendar():
    """Its dates need not be in the history, which has a gap, a clock change, and fuel on weekdays alone."""
    hours = pd.date_range("2025-03-20", "2025-04-10", freq="h", tz="Europe/Berlin", inclusive="left")
    power = pd.Series(100.0 * hours.day + hours.hour, hours).drop(hours[30])
    days = pd.bdate_range("2025-03-01", "2025-04-30")
    times = pd.date_range("2027-01-04", periods=48, freq="h", tz=hours.tz)
    plant = fg.PowerPlant(times, 2, 1, 1)
    env = fg.AssetEnv(plant, {"power": power, "gas": pd.Series(days.day, days)}, 36, every=1)
    observations, rewards, _ = episode(env, lambda t, observations: np.ones(36))
    env.reset(seed=0)
    starts = pd.Timestamp("2027-01-04") + pd.to_timedelta(env.step(np.ones(36))[4]["days_moved"], "D")
    assert sorted(starts) == list(pd.date_range("2025-03-22", "2025-04-08").repeat(2))
    ends = starts + pd.Timedelta("1D")
    fuel = np.array([pd.offsets.BDay().rollback(day).day for day in ends])
    assert rewards[:, -1].tolist() == (100 * ends.day + 23 - 2 * fuel).tolist()
    seen = pd.DataFrame(observations[:, 0], columns=env.observation_names)
    assert seen["power[23]"].tolist() == (100 * (starts - pd.Timedelta("1D")).day + 23).tolist()
    assert seen["week_sin"].to_numpy() == pytest.approx(np.sin(2 * np.pi * (starts.day_of_week - 3) / 7), abs=1e-6)


def test_a_weekday_price_holds_over_the_weekend():
    days = pd.bdate_range("2027-03-01", "2027-04-30")
    history = pd.Series(days.day, days)
    observations = episode(fg.AssetEnv(STORAGE, history, 1, context=3), wildly(1))[0][0]
    assert observations[:3, -3:].tolist() == [[26, 26, 25], [26, 26, 26], [29, 26, 26]]
    weekly = fg.AssetEnv(STORAGE, history, 20, every=7)
    weekly.reset()
    assert set(weekly.step(np.zeros(20))[4]["days_moved"]) == set(range(-21, 22, 7))
    undated = fg.AssetEnv(fg.Storage(fg.Schedule(3 / 365, 3), 1, 1, 1), history["2027-03-01":"2027-03-04"], 2, every=1)
    assert sorted(episode(undated, wildly(2))[0][..., -1].tolist()) == [[1, 2, 3], [2, 3, 4]]


@pytest.mark.parametrize("asset", [battery("bid"), PLANT, STORAGE, swing()], ids=lambda asset: type(asset).__name__)
def test_a_dispatch_earns_its_cash_on_real_prices(asset):
    n = 71 if asset.times is HOURS else 11
    prices = {"power": real_prices(1)[0, :n], "gas": 20.0} if asset is PLANT else real_prices(1)[0, :n]
    plan = fg.dispatch(asset, prices, calendar=TERMS["calendar"])
    env = fg.AssetEnv(asset, prices, 1, calendar=TERMS["calendar"])
    fastest = {"Battery": 1.25, "Storage": 1.5, "Swing": 0.9}.get(type(asset).__name__)

    def follow(t, observations):
        volume = plan.volume[t].item()
        if asset is PLANT:
            return [(volume - 4) / 6 + 1e-12]
        change = (volume - 0.1 * isinstance(asset, fg.Swing)) / fastest
        low, high = -float(observations[0, 2]), float(observations[0, 3])
        return [np.interp(change, [low, np.clip(0, low, high), high], [-1, 0, 1])]

    _, rewards, volumes = episode(env, follow)
    assert volumes[0] == pytest.approx(plan.volume.numpy(), abs=1e-5)
    assert rewards.sum() == pytest.approx(plan.value.item(), rel=1e-5)


def test_the_rule_of_dynamic_programming_earns_its_value():
    model = fg.SpotModel(fg.OUNTS(b=20, alpha=0.5, kappa=0.02, sigma=1.2), ([0.0, 0.3], [20.0, 22.0]), rate=0.3)
    storage = fg.Storage(fg.Schedule(12 / 52, 12), 3, 1, 1, 0.1, 0.1, end_value="spot")
    best = fg.price(storage, model, fg.DynamicProgramming())
    env = fg.AssetEnv(storage, model, 50_000)
    names = env.observation_names

    def rule(t, observations):
        level = np.abs(3 * observations[:, names.index("level"), None] - best.levels.numpy()).argmin(1)
        spot = observations[:, names.index("spot")]
        return 1.0 * (spot < best.boundary["inject"][t].numpy()[level]) - (
            spot > best.boundary["withdraw"][t].numpy()[level]
        )

    cash = episode(env, rule)[1].sum(1)
    stderr = cash.std() / len(cash) ** 0.5
    assert abs(cash.mean() - best.value.item()) < 3 * stderr < 0.02 * best.extrinsic


def test_forwards_are_shown_if_asked_for_and_factors_never():
    env = fg.AssetEnv(STORAGE, GAS, 4000, instruments=[fg.Future("May-27")], tensors=True)
    assert env.observation_names[-3:] == ["year_cos", "spot", "May-27"]
    observations, _ = env.reset(seed=0)
    spot, future = observations[:, -2:].T
    assert abs(future.mean() - 20) < 4 * future.std() / 4000**0.5 and 0 < future.std() < 0.5 * spot.std()


def test_bad_input_is_named():
    env = fg.AssetEnv(STORAGE, GAS, 2)
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step([0, 0])
    env.reset()
    for call, message in [
        (lambda: env.step([[0.0], [np.nan]]), "environment 1 is NaN"),
        (lambda: env.step([0.0]), r"shape \[2, 1\]"),
        (lambda: env.reset(options={"reset_mask": np.array([True, False])}), "reset_mask"),
        (lambda: fg.AssetEnv(battery("day"), AUCTION, 1e12), "GB"),
        (lambda: fg.AssetEnv(STORAGE, [20.0, 21.0]), "11 times"),
        (lambda: fg.AssetEnv(STORAGE, [20.0] * 11, every=1), "prices by date"),
        (lambda: fg.AssetEnv(STORAGE, pd.Series(20.0, pd.date_range("2025", periods=10)), every=1), "of 11 days"),
        (lambda: fg.AssetEnv(battery("bid"), pd.Series(20.0, pd.date_range("2025", periods=9)), every=1), "daily"),
        (lambda: fg.AssetEnv(fg.European(20.0, 0.1), GAS), "Swing or a Storage"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_without_gymnasium_the_name_exists_and_says_what_to_install(monkeypatch):
    source = inspect.getfile(fg.AssetEnv)
    for name in "gymnasium", "gymnasium.vector":
        monkeypatch.setitem(sys.modules, name, None)
    without = runpy.run_path(source)["AssetEnv"]
    with pytest.raises(ValueError, match=r'pip install "torchfgmc\[rl\]"'):
        without(STORAGE, GAS)
