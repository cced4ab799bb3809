"""Stored files: checkpoints of a `State`, and functions serialised by `jax.export`.

`exports` tells JAX how to write and read jaxfw's nodes. It writes version 2, the JSON of `plain`,
and `version1` translates the pickles of release 0.1.0 into that. `layouts` decides which class a
stored node becomes, and `checkpoints` turns any stored state into today's.
"""
