"""The checks that jaxfw's own parts pass, to run on yours. Each raises `AssertionError`."""

from jaxfw.testing.oracles import check_oracle
from jaxfw.testing.steps import check_step_rule, line_through, step_sizes

__all__ = ["check_oracle", "check_step_rule", "line_through", "step_sizes"]
