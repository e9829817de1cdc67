"""A problem as CasADi expressions of one scenario, its structure, and the judge of a point."""
