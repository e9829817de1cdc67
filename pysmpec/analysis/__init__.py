"""Questions that take several solves: how many scenarios, what risk, and what knowing is worth."""
