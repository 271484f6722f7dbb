"""The fit of the paper: bases at fixed ranks, and how much each link counts in them.

*The paper* is Zhang, Zhu and Zhang, "Compressing MIMO Channel Submatrices with Tucker
Decomposition".
"""
