"""The pilot fit, the log-posterior, and the emcee chains that sample it."""
