"""The grade of a fit or a run, and the findings that it follows from."""
