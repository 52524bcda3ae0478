"""What follows from a fit or from chains: summaries, derived quantities, grades and reports."""
