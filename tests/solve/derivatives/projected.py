import jax

import jaxfw as fw


class Projected(fw.methods.Method):
    """Projected gradient, for curvatures below 6. It keeps no active set, and compiles quickly."""

    def step(self, problem, state):
        y = jax.tree.map(lambda x, g: x - g / 3, state.x, state.grad)
        return problem.consult(problem.jump(state, problem.lmo.project(y))[0])


PROJECTED = Projected()
