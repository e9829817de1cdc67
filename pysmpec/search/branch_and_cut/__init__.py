"""The search for what reduces to a two-stage mixed-integer program. It proves its answer."""
