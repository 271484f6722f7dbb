"""What a target promises: the uses that it holds in, trials of them, and the check.

| module | job |
| --- | --- |
| `uses` | The kinds of schedule, and the scopes that hold them. Start reading here. |
| `trials` | Random slots of each use, at instants from `draws`, with close users from `geometry`. |
| `codebooks` | The precoders of the use `codebook`: DFT beams and Type I. |
| `in_memory` | Running trials on a network that each worker can hold. |
| `comparison` | The statistics of the SINR error, and whether they keep the promise. |
| `check` | A written compression against its source, on new trials. |
| `query_warnings` | What a query is told when it leaves the promise. |
"""
