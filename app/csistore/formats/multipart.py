"""The parts of a form, under the name by which the API imports them."""

from csistore.formats.containers.multipart import read_parts

__all__ = ["read_parts"]
