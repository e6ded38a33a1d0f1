"""Trading an asset through a history, on what was known at each date."""
