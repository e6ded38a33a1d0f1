import pytest
from common.kinds import KINDS, model_of


@pytest.fixture(params=KINDS)
def kind(request):
    return request.param


@pytest.fixture
def model(kind):
    return model_of(kind)
