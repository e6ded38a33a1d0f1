"""The fit of the stack form, and of tables in which prices, volumes and fuels move together."""
