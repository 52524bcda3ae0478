"""Mocks of lenses in crowded fields, as a survey would deliver them, with each object's true role.

They share few of a fit's assumptions. The masses scatter about the Faber-Jackson relation, and are
power laws or truncated. The light twists, the given PSF is a little too sharp, and the noise is
correlated. Positions are complex numbers x + iy, in arcseconds.
"""
