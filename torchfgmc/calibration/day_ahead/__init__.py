"""Fitting a daily auction to prices by the hour or the quarter-hour."""
