"""Fitting a slow level, spikes and regimes to daily prices."""
