"""Several leaders who anticipate the same followers: an EPEC."""
