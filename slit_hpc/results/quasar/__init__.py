"""What follows from a lensed quasar: its images' properties, and time-delay cosmography."""
