"""Pytrees, checks, host calls, schedules and the status: what every other layer uses."""
