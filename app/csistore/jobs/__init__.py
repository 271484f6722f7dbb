"""The worker: claim a compression, run it, report, publish."""
