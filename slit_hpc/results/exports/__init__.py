"""A posterior or a model in the forms of other programs."""
