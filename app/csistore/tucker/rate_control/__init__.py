"""Meeting a target: how sensitive SINR is to each number, and the search for the precision."""
