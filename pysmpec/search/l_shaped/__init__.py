"""The L-shaped method: its master problem, its loop, and the two sources of its cuts."""
