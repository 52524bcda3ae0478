"""The job's language, the store of chains, and the readers of old formats."""
