"""Scores of forecasts on prices that their fit has not seen."""
