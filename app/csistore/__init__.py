"""Compressed massive-MIMO channels, and SINR computed on them."""

from importlib.metadata import version

__version__ = version("csistore")

__all__ = ["__version__"]
