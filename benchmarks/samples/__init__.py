"""The sections on sampled channels: a frequency response and a time series."""
