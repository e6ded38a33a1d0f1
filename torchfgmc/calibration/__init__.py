"""From price files and option quotes to fitted models."""
