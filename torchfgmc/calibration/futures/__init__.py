"""Fitting factors to a history of forward curves."""
