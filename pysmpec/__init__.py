"""Stochastic mathematical programs with equilibrium constraints, on Pyomo."""
