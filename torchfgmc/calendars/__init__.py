"""Dates, schedules, delivery periods and what varies with them."""
