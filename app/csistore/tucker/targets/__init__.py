"""Meeting a target: the uses that it holds in, the survey, the search and the check."""
