"""How the source is discretised: its extent, frame and mesh, and the rays that reach it."""
