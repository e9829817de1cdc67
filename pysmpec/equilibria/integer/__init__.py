"""Followers with integer variables, which have no KKT conditions."""
