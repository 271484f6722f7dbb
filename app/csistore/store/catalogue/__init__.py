"""The SQL catalogue. A stored file counts only once a committed row refers to it."""
