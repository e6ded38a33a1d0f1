"""Fitting factors to a history of forward curves.

It is by least squares on moments: each nearby's volatility, its pattern by month of delivery, and all the correlations.
The front weighs most. The tails then give the front contract its fourth cumulant. Standard errors come from leaving out
each of 20 stretches of time in turn.
"""
