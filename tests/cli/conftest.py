import json

import pytest

from torchfgmc.cli import main


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def command(*words, status=0):
        code, (out, err) = main(list(map(str, words))), capsys.readouterr()
        assert code == status, err
        return err if status else json.loads(out) if "--json" in words else out

    return command
