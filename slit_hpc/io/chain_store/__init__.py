"""Chain files, the job inside them, checkpoints, and the fits that are kept for later."""
