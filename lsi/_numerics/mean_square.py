"""Systems whose noise has a covariance in proportion to that of their output.

    x+ = A x + B e,    s = C x + D e,    cov e = V * cov s    (entry by entry)

The map L from cov e to ``V * cov s`` keeps matrices positive semidefinite. If A is stable, the
system is stable in the mean square exactly if L has a spectral radius below 1. See Lu and Skelton,
IEEE Trans. Autom. Control 47, 2002, and Elia, Systems & Control Letters 54, 2005.
"""

from collections.abc import Callable

import attrs
import numpy as np
import scipy

from lsi._base.arguments import Array
from lsi._numerics.gramians import Powers
from lsi._numerics.matrices import adjoint
from lsi._numerics.scaling import nonzero

_KRYLOV_SIZE = 60  # L has few large eigenvalues, so ten products mostly do
_MOST_RESTARTS = 3  # of GMRES
_SURELY_POSITIVE = 1e-6  # an eigenvalue, beside the diagonal, that the residual cannot explain


@attrs.frozen(eq=False)
class MultiplicativeNoise:
    """Such a system at each theta, as stacks whose covariances are averaged with `weights`."""

    powers: Powers
    B: Array
    C: Array
    D: Array
    weights: Array
    variances: Array

    @property
    def adjoint(self) -> "MultiplicativeNoise":
        C, B, D = map(adjoint, (self.B, self.C, self.D))
        return MultiplicativeNoise(self.powers.adjoint, B, C, D, self.weights, self.variances)

    def covariances(self, W: Array, direct: Array) -> Array:
        """Return the covariance of s at each theta.

        The noise has the covariance W on the next state, and the covariance `direct` on s itself.
        """
        return self.C @ self.powers.gramian(W) @ adjoint(self.C) + direct

    def caused_by(self, covariances: Array) -> Array:
        """Return the covariance of e, from those of s."""
        return self.variances * np.tensordot(self.weights, covariances, 1).real

    def __call__(self, E: Array) -> Array:
        """Apply the operator L to a covariance of the errors."""
        B = self.B
        D = self.D
        return self.caused_by(self.covariances(B @ E @ adjoint(B), D @ E @ adjoint(D)))

    def steady(self, source: Array, rtol: float) -> Array | None:
        """Return the solution of ``E = L(E) + source``, if there is a positive semidefinite one."""
        if not source.any():
            return source
        sizes = np.sqrt(np.abs(source.diagonal()))
        covariance = source + self(np.diag(sizes**2))
        sizes = np.sqrt(nonzero(np.abs(covariance.diagonal())))
        operator, packed, unpacked = self._operator(np.outer(sizes, sizes), identity=1.0)
        solution, failure = scipy.sparse.linalg.gmres(
            operator, packed(source), rtol=rtol, restart=_KRYLOV_SIZE, maxiter=_MOST_RESTARTS
        )
        E = unpacked(solution)
        scaled = E / np.outer(sizes, sizes)
        if failure or _least(scaled) < -(rtol**0.5) * np.abs(scaled).max():
            return None
        return E

    def is_stable(self, source: Array, E: Array | None, rtol: float) -> bool:
        """Return whether the loop is stable in the mean square.

        E is the `steady` solution for `source`. That proves it, if the two are definite.
        """
        sizes = nonzero(source.diagonal())
        if E is None or _least(source / np.sqrt(np.outer(sizes, sizes))) > _SURELY_POSITIVE:
            return E is not None
        return self.steady(np.diag(sizes), rtol) is not None

    def radius(self, rtol: float) -> float:
        """Return the spectral radius of the operator L, by Arnoldi's method."""
        start = self(self(np.diag(self.variances.diagonal())))
        sizes = np.sqrt(nonzero(np.abs(start.diagonal())))
        operator, packed, _ = self._operator(np.outer(sizes, sizes), identity=0.0)
        if not start.any():
            return 0.0
        count = operator.shape[0]
        if count <= _KRYLOV_SIZE // 10:
            return float(np.abs(np.linalg.eigvals(operator @ np.eye(count))).max())
        try:
            found = scipy.sparse.linalg.eigs(
                operator,
                1,
                v0=packed(start),
                tol=rtol,
                ncv=min(count, 8),
                return_eigenvectors=False,
            )
        except scipy.sparse.linalg.ArpackError:
            return float(np.abs(self(start)).sum() / np.abs(start).sum())
        return float(abs(found[0]))

    def _operator(
        self, units: Array, *, identity: float
    ) -> tuple[
        "scipy.sparse.linalg.LinearOperator", Callable[[Array], Array], Callable[[Array], Array]
    ]:
        """Return ``identity - L`` as an operator on the upper triangle, in these `units`.

        Also return the functions that pack and unpack that triangle.
        """
        places = np.nonzero(np.triu(self.variances))

        def packed(E: Array) -> Array:
            return E[places] / units[places]

        def unpacked(values: Array) -> Array:
            E = np.zeros(units.shape)
            E[places] = E.T[places] = values.ravel() * units[places]
            return E

        operator = scipy.sparse.linalg.LinearOperator(
            (len(places[0]),) * 2,
            lambda values: identity * values.ravel() - packed(self(unpacked(values))),
            dtype=float,
        )
        return operator, packed, unpacked


def _least(M: Array) -> float:
    return float(np.linalg.eigvalsh(M)[0])
