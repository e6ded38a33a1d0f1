"""From characteristic functions to distribution functions and quantile tables."""
