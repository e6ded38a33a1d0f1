"""Warnings that are right where they are raised, in tests that are about something else."""

import pytest

# The start of a test's id, and the start of a warning that it may raise, as a regular expression without a colon.
EXPECTED_WARNINGS = [
    ("tests/calendars/test_calendar.py::test_a_future_in_delivery", "Future.* has been in delivery"),
    ("tests/calibration/test_calibrate_command.py::test_price_takes", "The forward curve is the price that a fit"),
    ("tests/calibration/test_stack_fit.py::test_a_mark_needs_no_quotes", ".*The base quote 'Q1-26' is in delivery"),
    ("tests/calibration/test_stack_fit.py::test_a_mark_needs_no_quotes", "The model's own curve covers only"),
    ("tests/cli/test_desk.py::test_an_hourly_model_keeps_its_shape", "The price is about 60"),
    ("tests/common/test_engines.py::test_a_swing_with_a_right", "The model's prices vary within the day"),
    ("tests/common/test_engines.py::test_an_auction_earns", "The Battery has several times a day"),
    ("tests/exercise/test_terms.py::test_the_error_covers_the_miss_of_a_strip", "The value .* has an estimated error"),
    ("tests/learn/test_citizen.py::test_a_run_with_dropout_resumes", "Be aware that when using `ckpt_path`"),
    ("tests/learn/test_training.py::test_a_killed_run_resumes", "Be aware that when using `ckpt_path`"),
    ("tests/learn/test_training.py::test_a_killed_run_resumes", "You're resuming from a checkpoint that ended"),
    ("tests/market/test_models.py::test_bad_input_is_named", "The log price has a standard deviation"),
    ("tests/pricing/test_prices.py::test_a_long_strip", "The price is about 21"),
    ("tests/test_docs.py::test_python_blocks", "You passed in a `val_dataloader` but have no `validation_step`"),
]


def pytest_collection_modifyitems(items):
    for item in items:
        for start, message in EXPECTED_WARNINGS:
            if item.nodeid.startswith(start):
                item.add_marker(pytest.mark.filterwarnings(f"ignore:{message}"))
