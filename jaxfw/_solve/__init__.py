"""The one loop, its certificate, its derivatives and its stored formats."""
