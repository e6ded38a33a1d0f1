"""Batteries and plants that fix each day's volumes before its auction."""
