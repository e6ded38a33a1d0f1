"""What every fit to a price history shares: the checked prices, the result, and its report."""
