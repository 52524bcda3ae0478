"""One folder for each long job that is built on the fit."""
