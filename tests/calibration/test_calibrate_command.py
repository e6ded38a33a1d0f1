import json

import pytest

import torchfgmc as fg
from torchfgmc.cli import main


def test_price_takes_the_model_file_as_it_is(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["calibrate", "sample", "--start", "2024", "--family", "GaussianOU", "ou-nts", "--json"]) == 0
    summary = json.loads(capsys.readouterr().out)
    assert (summary["family"], summary["first"], len(summary["ranking"])) == ("OUNTS", "2024-01-01", 2)
    assert (tmp_path / summary["report"]).exists()
    contract = "{class_path: European, init_args: {strike: 35, maturity: 2026-06-30}}"
    (tmp_path / "call.yaml").write_text(f"model: sample.model.yaml\ncontract: {contract}\n")
    assert main(["price", "call.yaml", "--json"]) == 0
    expected = fg.price(fg.European(35, "2026-06-30"), fg.calibrate(fg.sample_prices()["2024":]).model).value
    assert json.loads(capsys.readouterr().out)["prices"][0]["value"] == pytest.approx(expected.item())


@pytest.mark.parametrize(
    ("options", "message"),
    [([], "--form additive"), (["--start", "1/2/23"], "2010-06-30"), (["--output", "p.csv"], "end in .yaml")],
)
def test_errors_name_the_flag_and_write_nothing(options, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (fg.sample_prices() - 30).round(2).to_csv("p.csv")
    assert main(["calibrate", "p.csv", *options]) == 2
    assert message in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["p.csv"]
