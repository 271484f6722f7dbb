"""Rays as plane waves: a way to store path factors, whatever the size of the arrays."""
