"""The fit of the paper: bases at fixed ranks, and how much each link counts in them."""
