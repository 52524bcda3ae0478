"""Chain files, the job inside them, and checkpoints."""
