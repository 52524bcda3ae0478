"""Writing the starter job: what the search found, as a commented job with its masks."""
