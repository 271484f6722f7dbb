"""Compressed links as the flat arrays that are stored, and back. docs/format.md is the manual."""
