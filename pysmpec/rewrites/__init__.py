"""Rewrites of an Instance, each with the way back."""
