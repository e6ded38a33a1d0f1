"""Yesterday's book under today's mark."""

import pytest

import torchfgmc as fg

CURVE = fg.ShapedCurve({"Jan-27": 80.0}, "2027-01-03", shape=fg.Profile.by_hour([0.5] * 12 + [1.5] * 12))
MODEL = fg.DayAheadModel(fg.GaussianOU(100, 400), CURVE, form="additive", loadings=[fg.Profile.by_hour([1.0] * 168)])
SWAP = fg.Swap(80.0, fg.Schedule.of("Jan-27"))


def hours_from(day):
    return fg.Schedule(start=f"{day} 00:00", end="2027-01-04 23:00", every="hour")


def test_a_batterys_past_days_drop():
    batteries = [fg.Battery(hours_from(day), power=1, energy=2) for day in ("2027-01-01", "2027-01-03")]
    values = fg.price(batteries, MODEL, fg.DayAheadMonteCarlo(4, seed=0)).value
    assert values.tolist() == pytest.approx([320, 320])


@pytest.mark.parametrize("call", [fg.price, fg.greeks])
@pytest.mark.parametrize(
    ("contract", "message"),
    [
        (fg.Swap(80.0, fg.Schedule.of("Dec-26")), r"\(Swap\).*Dec-26.*Leave out"),
        (fg.European(80.0, "2027-03-01"), r"\(European\).*curve ends"),
        (fg.Storage(hours_from("2027-01-01"), 10, 1, 1), r"\(Storage\).*current_inventory"),
    ],
)
def test_an_error_in_a_book_names_its_contract(call, contract, message):
    with pytest.raises(ValueError, match=r"^contracts\[1\] " + message):
        call([SWAP, contract], MODEL)


def test_greeks_print_briefly():
    result = fg.greeks(SWAP, MODEL)
    assert "Jan-27: 696" in repr(result)
    assert len(repr(result)) < 400
    assert result.sensitivities["loadings.0.values"].value.shape == (168,)
