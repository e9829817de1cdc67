"""Chooses the leader's integer variables, around a search that takes none."""
