"""From raw images to a starter job: a commented job with its masks and its preview."""
