"""What a target promises: the uses that it holds in, trials of them, and the check."""
