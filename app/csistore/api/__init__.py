"""The HTTP interface. Routers parse, call and answer."""
