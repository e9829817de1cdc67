"""The searches where followers decide before the scenario is known, and the scenarios are many."""
