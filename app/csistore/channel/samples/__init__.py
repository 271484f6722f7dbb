"""Channels that are stored as samples: frequency responses, and time series."""
