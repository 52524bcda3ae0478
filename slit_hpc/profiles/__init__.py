"""Mass and light profiles as pure functions, in one registry."""
