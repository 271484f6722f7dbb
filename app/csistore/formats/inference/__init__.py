"""What named arrays mean: their axes, domain, timing and units."""
