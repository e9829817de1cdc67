"""The response of followers who decide before the scenario is known."""
