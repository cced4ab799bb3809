"""The checks that jaxfw's own parts pass, to run on yours. Each raises `AssertionError`."""

from jaxfw.testing.oracles import check_oracle

__all__ = ["check_oracle"]
