"""Arrays in files, and the catalogue that says which of them count."""
