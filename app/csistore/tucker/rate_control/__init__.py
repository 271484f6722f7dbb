"""Meeting a target: how sensitive SINR is to each number, and the search for the precision.

| module | job |
| --- | --- |
| `plan` | The steps in order, from the fit to a checked compression. Start reading here. |
| `sensitivity` | The *cost* of an error in each link, as an interferer and as a serving link. |
| `interferer_sensitivity`, `serving_sensitivity` | The two halves of that. |
| `grouping` | Batched sums and projections by user, station or link. |
| `rank_deficiency` | Serving links that must not be rounded at all. |
| `user_sample` | Very many users as a sample of them, and costs for the others. |
| `costs` | Margins on those costs, and bounds on the links' own errors. |
| `weights` | The costs of all uses in one sum, each with a Lagrange multiplier. |
| `search` | The multipliers at which every use just meets the target. |
"""
