"""From a request for a closed loop of finite extent to a checked `Design`.

Take state feedback at extent 1 on ``x+ = 1.5 x + 1.2 (left + right) + u + w``. The maps solve
``(z - A) R - M = 1``. The problem is even, so four sequences remain, and each offset gives one
equation:

    2:  -1.2 R1 = 0                         so R1 is zero
    1:  (z - 1.5) R1 - 1.2 R0 - M1 = 0      so M1 = -1.2 R0
    0:  (z - 1.5) R0 - 2.4 R1 - M0 = 1      so R0 is a state, and M0 is free

The squared cost ``|R0|^2 + |M0|^2 + 2 |M1|^2`` is that of a regulator which starts at R0 = 1:

>>> import numpy as np
>>> q = 1 + 2 * 1.2**2
>>> round(float(np.roots([1, 1 - q - 1.5**2, -q]).max() ** 0.5), 8)
2.40812635
>>> method = lsi.StateFeedbackParameterization(lsi.plants.FirstOrderChain())
>>> round(method.synthesize(extent=1).cost, 8)
2.40812635

The engine does the same in five steps.

1. `declaration` calls the equations once, on probes, and reads off a stencil: the list of terms.
2. `problem` stacks it over one sequence per orbit of the symmetries. That gives the pencil
   ``(z E + F) v = 0`` and the cost ``|P v|``. The last entry of v is the unit impulse.
3. `recursions` scales the pencil, and computes each number again from data that differ in their
   last digits; what the copies disagree on is residue. It substitutes every equation without z,
   after a sparse pass if there are many, and drops the unstable modes that no input reaches. What
   is left is a `SolutionSet`. An equation in the impulse alone makes the request infeasible.
4. One Riccati equation gives the optimum. With a horizon or a speed, a backward recursion comes
   first.
5. The maps are checked against the request, the equations and the cost. That cannot show that no
   solution was missed, so a delicate pencil is solved by other routes until two agree.

The paper's `free_parameter`, and solving one column of state feedback, are shorter ways. Where they
fail, these steps take over. Start reading at `problem`.
"""
