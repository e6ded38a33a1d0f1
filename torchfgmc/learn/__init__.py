"""Lightning modules, and data that is simulated on demand."""
