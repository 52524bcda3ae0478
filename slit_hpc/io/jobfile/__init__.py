"""The job language: from a TOML file, or from arrays, to a checked job."""
