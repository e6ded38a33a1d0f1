"""Helpers that every package shares, and that users do not import."""
