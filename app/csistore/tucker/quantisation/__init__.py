"""Rounding and coding a link, and its bases, at a given precision."""
