import pytest


@pytest.fixture
def write(tmp_path):
    """Write a file whose lines are separated by ' | '."""

    def write(text, encoding="utf-8"):
        path = tmp_path / "prices.csv"
        path.write_bytes(text.replace(" | ", "\n").encode(encoding))
        return path

    return write
