"""The grade of a fit or a run, and the findings that it follows from.

The limits that the findings are held to are in model/settings/grading.py.
"""
