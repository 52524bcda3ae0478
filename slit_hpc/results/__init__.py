"""What follows from the chains: their combination, derived quantities and warnings."""
