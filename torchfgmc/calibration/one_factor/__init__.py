"""Fitting a season and one OU factor to a history."""
