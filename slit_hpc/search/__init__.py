"""From the pixels to a lens in the right basin."""
