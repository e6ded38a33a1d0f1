"""Fitting a model to European option quotes."""
