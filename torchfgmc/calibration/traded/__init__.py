"""Adding what futures and options know to a fit of spot prices."""
