"""The parts of `FullyCorrective`."""
