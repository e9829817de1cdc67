"""Reduces a problem whose followers are linear programs to a two-stage mixed-integer program."""
