"""The problem as CasADi expressions, which give the engines exact derivatives."""
