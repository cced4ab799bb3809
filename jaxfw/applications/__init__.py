"""Ready-made solvers for particular problems, built on the public API. Import each by name."""
