"""From a lens in the right basin to the best one, with its errors and its diagnostics."""
