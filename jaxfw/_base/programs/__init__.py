"""Compiled programs, cached by what they compute and not by which objects were passed.

`jax.jit` knows a function by its identity. So it misses a changed global, and compiles again for
each new `lambda`. Here the user's functions are traced at every call, in each of the ways in which
the program uses them. Their constants become arguments, and their jaxprs are the key.
"""

from jaxfw._base.programs.call import Call as Call
from jaxfw._base.programs.call import jit as jit
from jaxfw._base.programs.program import Transformed as Transformed
