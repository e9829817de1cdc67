"""Local solves by smoothing: one loop over mu, and the two forms that it drives."""
