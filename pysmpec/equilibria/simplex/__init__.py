"""Large linear and convex quadratic followers, by the simplex method.

Each scenario starts from its own last basis. That is the way where bases seldom recur, as when
ramps couple the hours of a day, or where the dense maps of shared bases would be too large.
"""
