"""The parts of a convergence study: its levels, what is measured on them, and the orders that follow."""
