"""The recurrence, `solve`, its rivals and the convergence theory."""
