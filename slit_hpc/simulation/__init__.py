"""Mock lenses with a known truth."""
