"""Help before a run: a first job from raw files, and a check-up of any job."""
