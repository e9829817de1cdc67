"""Which local solves to run, from where, and which of them to believe."""
