"""Readers that turn what earlier releases stored into today's values.

Nothing else in the package knows of an old format, and only today's formats are written.
"""

UNNUMBERED_LIKELIHOOD = 1  # the number of every result from before they stored one
