"""What finite differences and finite elements share: posing the problem, and reporting its solution."""
