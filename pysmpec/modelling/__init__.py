"""Everything that reads or writes Pyomo models."""
