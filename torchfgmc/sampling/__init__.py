"""From quantile tables and uniforms to paths."""
