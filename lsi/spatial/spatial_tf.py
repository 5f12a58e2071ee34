"""Transfer functions of finite extent on the lattice."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from lsi._base.arguments import Array, as_integer, as_positive, common_sampling_time, unbox
from lsi._base.resources import require_memory
from lsi._numerics.matrices import AT_A_POLE
from lsi.errors import NumericalError
from lsi.spatial import offsets as lattice
from lsi.spatial.box import Box
from lsi.spatial.fitting import fitted_taps
from lsi.spatial.offsets import Offset
from lsi.spatial.storage.formula import formula
from lsi.spatial.storage.products import realize_lumped
from lsi.spatial.storage.reading import ValueHolder, as_value, block_value
from lsi.spatial.storage.series import Series
from lsi.spatial.storage.value import Value, assemble, invert, multiply

if TYPE_CHECKING:
    import control


# Work space, in floats.
_INDEX_NUMBERS = 8  # per block and axis, to find its tap
_RESPONSE_COPIES = 5  # per value of an impulse response
_STEP_NUMBERS = 20  # per step, for its array's header


class OfAMachine(ABC):
    """A transfer function of a whole machine. It takes over any arithmetic with a `SpatialTF`."""

    @abstractmethod
    def in_block(self, rows: Sequence[Sequence[Any]]) -> Any:
        """Return the block matrix of the `rows`, in which it is one of the blocks."""


class SpatialTF(ValueHolder):
    """A matrix ``G(z, theta) = sum_k G_k(z) exp(-i k.theta)`` with finitely many taps ``G_k``.

    The taps are real and rational in z, and may be improper. Build one from `z`, `shift` and
    numbers with ``+ - * @ / **``, or from its taps. ``*`` needs one scalar (1x1) factor, and ``@``
    is the matrix product. In a sum, a scalar beside a square matrix stands for that multiple of the
    identity, so ``z - A`` is ``zI - A``. Instances are immutable.

    Poles that cancel are removed, and a denominator in factors keeps the accuracy of its factors.
    Where expanded coefficients are too coarse for a value, a norm or the verdict on stability, that
    raises `NumericalError`.

    Expressions in `z`, and python-control systems of up to 12 states, are held as ratios of
    polynomials in 200 digits, up to degree 48. A sum counts as zero there when it is within 100
    times what the last digit of your floats could change. Larger systems and the maps of a design
    are held in floats, where a sum counts as zero below 1e-13 of its terms.

    Parameters
    ----------
    taps : array_like, mapping or discrete-time python-control system
        The tap at offset 0, or ``{offset: tap}``. A tap may be a theta-independent `SpatialTF`.

    Examples
    --------
    >>> sigma = 1.5 * (1 + 0.8 * (lsi.shift(1) + lsi.shift(-1)))
    >>> G = (lsi.z - sigma) * (lsi.z - 1) / lsi.z**2
    >>> G.extent, G.shape, round(G.h2_norm(), 4)
    (1, (1, 1), 3.9064)
    >>> G.tap(1)
    -1.2*z**-1 + 1.2*z**-2
    """

    __slots__ = ()
    __array_ufunc__ = None

    def __init__(self, taps: Any) -> None:
        object.__setattr__(self, "_value", as_value(taps, "taps"))

    @property
    def _series(self) -> Series:
        return self._value.series

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("a SpatialTF is immutable")

    def __delattr__(self, name: str) -> None:
        raise AttributeError("a SpatialTF is immutable")

    def __reduce__(self) -> tuple[Any, ...]:
        return wrap, (Value(self._value.form, self.dt),)

    @staticmethod
    def block(rows: Sequence[Sequence[Any]]) -> "SpatialTF":
        """Assemble a block matrix. The number 0 stands for a zero block of the size that fits.

        >>> lsi.SpatialTF.block([[1, lsi.z], [0, lsi.shift(1)]])
        [[1, z],
         [0, shift(1)]]
        """
        for row in rows if isinstance(rows, list | tuple) else ():
            for entry in row if isinstance(row, list | tuple) else ():
                if isinstance(entry, OfAMachine):
                    return entry.in_block(rows)
        return wrap(block_value(rows, "block"))

    @staticmethod
    def from_matrix(
        matrix: Any,
        sites: Offset | None = None,
        extent: Any = None,
        *,
        mask: Any = None,
        boundary: Any = "open",
    ) -> "SpatialTF":
        """Return the static taps that fit a measured response best, by least squares.

        Parameters
        ----------
        matrix : array_like
            Column j is the response to input j. Rows and columns are stacked over the present
            sites in row-major order, and each site may have several of either.
        sites, mask, boundary
            As for `Machine`.
        extent : int or collection of offsets
            Where the taps are.

        Warns
        -----
        UserWarning
            If more than a tenth of the matrix's norm is left that does not look like noise, or
            more than half in all.

        Examples
        --------
        >>> lsi.SpatialTF.from_matrix([[2, 0, 0], [1, 2, 0], [0, 1, 2]], sites=3, extent=1)
        2 + shift(1)
        """
        if extent is None or (sites is None and mask is None):
            raise TypeError("from_matrix needs extent, and sites or a mask")
        return SpatialTF(fitted_taps(matrix, Box.of(sites, boundary, 0, mask), extent))

    # Structure

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""
        return self._value.shape

    @property
    def dimension(self) -> int:
        """The number of lattice axes; 0 if it was built without offsets and fits any lattice."""
        return self._value.form.offsets.shape[1]

    @property
    def dt(self) -> float | None:
        """The sampling time of the systems or the plant that it came from. None fits any."""
        return self._value.dt

    @property
    def offsets(self) -> tuple[Offset, ...]:
        """The offsets of the nonzero taps, in ascending order."""
        return tuple(lattice.public(offset) for offset in self._series.canonical.offsets)

    @property
    def extent(self) -> int:
        """The largest distance of a nonzero tap. A small tap counts, one that cancels does not."""
        return int(lattice.distance(self._series.canonical.offsets).max(initial=0))

    @property
    def order(self) -> int:
        """The number of states that the taps share, besides their powers of z and 1/z."""
        return len(self._series.canonical.modes)

    @property
    def delay(self) -> float:
        """The first time at which the impulse response is nonzero; infinite for zero."""
        series = self._series.canonical.led()
        return np.inf if series.is_zero else series.start

    def is_causal(self, *, strictly: bool = False) -> bool:
        """Return whether the impulse response is zero before t = 0, or `strictly`, at t = 0 too."""
        return self._series.start >= strictly or self.delay >= strictly

    def is_stable(self) -> bool:
        """Return whether every pole is inside the unit circle. Causality is a separate question."""
        return self._value.is_stable()

    def is_static(self) -> bool:
        """Return whether it does not depend on z."""
        return self._series.canonical.is_constant

    def is_close(self, other: Any, *, rtol: float = 1e-9, atol: float = 0.0) -> bool:
        """Return whether the two differ in norm by at most the tolerance.

        That is ``atol + rtol * max(|self|, |other|)``.
        """
        other = as_tf(other, "other")
        rtol = as_positive(rtol, "rtol", or_zero=True)
        atol = as_positive(atol, "atol", or_zero=True)
        if self.shape != other.shape and (1, 1) not in (self.shape, other.shape):
            return False
        gap, *sizes = (np.sqrt(G._series.energy().sum()) for G in (self - other, self, other))
        return bool(gap <= atol + rtol * max(sizes))

    # Values

    def __call__(self, z: Any, theta: Any = None) -> Array:
        """Return the complex matrix ``G(z, theta)``.

        `z` and `theta` broadcast, and the two matrix axes come last. On a grid, the last axis of
        `theta` runs over the lattice axes. `theta` may be left out if the extent is 0.
        """
        if theta is None:
            if self.extent:
                raise ValueError(f"theta is missing, but the extent is {self.extent}")
            theta = np.zeros(self.dimension) if self.dimension > 1 else 0.0
        with np.errstate(all="ignore"):
            values = self._value.at(np.asarray(unbox(z), dtype=complex), theta)
        if not np.isfinite(values).all():
            raise ValueError(AT_A_POLE)
        return values

    def tap(self, offset: Offset) -> "SpatialTF":
        """Return the tap at `offset`, which does not depend on theta."""
        offsets = self._value.form.offsets
        wanted = np.array([lattice.as_offset(offset, "offset")])
        dimension = lattice.common_dimension([self.dimension, wanted.shape[1]])
        keep = (lattice.embed(offsets, dimension) == wanted).all(axis=1)
        return wrap(self._value.rearranged(lambda data: data[keep], offsets[keep, :0], drops=True))

    def matrices(self) -> dict[Offset, Array]:
        """Return the nonzero taps of a static `SpatialTF`, as ``{offset: array}``."""
        if not self.is_static():
            raise ValueError("matrices() needs a static SpatialTF; use impulse_response(steps)")
        return {offset: tap[0] for offset, tap in self.impulse_response(1).items()}

    def impulse_response(self, steps: int) -> dict[Offset, Array]:
        """Return the values at t = 0 to `steps` - 1.

        They come as ``{offset: array (steps, rows, columns)}``.
        """
        steps = as_integer(steps, "steps", minimum=1)
        self._require_causal("an impulse response from t = 0")
        taps, rows, columns, _ = self._series.data.shape
        numbers = steps * (
            _RESPONSE_COPIES * taps * rows * columns + _STEP_NUMBERS + 2 * self.order
        )
        require_memory(numbers, f"impulse_response({steps})", "ask for fewer steps")
        values = np.moveaxis(self._series.canonical.window(0, steps), -1, 1)
        return dict(zip(self.offsets, values, strict=True))

    def h2_norm(self) -> float:
        """Return the H2 norm per site.

        It is the root of the sum of squares of the impulse response, over all offsets and times.
        """
        self._require_causal("the H2 norm")
        if not has_norm(self):
            raise ValueError("the H2 norm needs a stable SpatialTF, but this one is unstable")
        stable = self._series if self._series.modes.factor is not None else self._series.canonical
        if stable.modes.factor is None:
            raise NumericalError("a pole is too near the unit circle for the H2 norm to be summed")
        return float(np.sqrt(stable.energy().sum()))

    def _require_causal(self, purpose: str) -> None:
        if not self.is_causal():
            raise ValueError(f"{purpose} needs a causal SpatialTF, but this one is improper")

    # Finite forms

    def column(self, extent: int) -> "SpatialTF":
        """Stack the taps at the offsets from -`extent` to `extent` into one column of blocks."""
        return self.toeplitz(extent, 0)

    def toeplitz(self, extent_out: int, extent_in: int) -> "SpatialTF":
        """Return the block Toeplitz matrix between two windows of sites.

        It maps the sites within `extent_in` to those within `extent_out`. Block (i, j) is the tap
        at offset i - j. On a grid, sites are in lexicographic order.
        """
        offsets = self._value.form.offsets
        dimension = max(self.dimension, 1)
        extents = {"extent_out": extent_out, "extent_in": extent_in}
        radii = [as_integer(radius, name, minimum=0) for name, radius in extents.items()]
        count = math.prod(lattice.ball_size(radius, dimension) for radius in radii)
        per_block = _INDEX_NUMBERS * dimension + 3 * math.prod(self._series.data.shape[1:])
        require_memory(count * per_block, f"toeplitz{tuple(radii)}", "ask for smaller extents")
        outputs, inputs = (lattice.ball(radius, dimension) for radius in radii)
        gaps = (outputs[:, None] - inputs).reshape(-1, dimension)
        taps = lattice.locate(gaps, lattice.embed(offsets, dimension))
        shape = len(outputs) * self.shape[0], len(inputs) * self.shape[1]

        def stacked(data: Array) -> Array:
            padded = np.concatenate([data, np.zeros((1, *data.shape[1:]), dtype=data.dtype)])
            blocks = padded[taps.reshape(len(outputs), len(inputs))].swapaxes(1, 2)
            return blocks.reshape(1, *shape, *data.shape[3:])

        value = self._value.fit_for(count)
        return wrap(value.rearranged(stacked, gaps[:1, :0], drops=True))

    def to_control(self, dt: float | None = None) -> "control.StateSpace":
        """Convert a causal, theta-independent `SpatialTF`, such as a tap, to python-control.

        `dt` is for one that has no sampling time of its own.
        """
        self._require_causal("a state-space system")
        if self.extent:
            raise ValueError(f"the extent is {self.extent}, not 0; take a tap or a finite form")
        return realize_lumped(self._series.canonical, self.dt).to_control(dt)

    # Arithmetic

    @property
    def T(self) -> "SpatialTF":
        """The transpose of every tap. Offsets stay as they are."""
        return wrap(self._value.rearranged(lambda data: data.swapaxes(1, 2)))

    def __getitem__(self, key: Any) -> "SpatialTF":
        """Select rows, or rows and columns. The result is always a matrix."""
        key = key if isinstance(key, tuple) else (key, slice(None))
        if len(key) != 2:
            raise IndexError(f"a SpatialTF has rows and columns, but got {len(key)} indices")
        rows, columns = (
            np.atleast_1d(np.arange(n)[k]) for n, k in zip(self.shape, key, strict=True)
        )
        return wrap(self._value.rearranged(lambda data: data[:, rows][:, :, columns], drops=True))

    def __neg__(self) -> "SpatialTF":
        return wrap(self._value.rearranged(np.negative))

    def __pos__(self) -> "SpatialTF":
        return self

    def __add__(self, other: Any) -> "SpatialTF":
        if isinstance(other, OfAMachine):
            return NotImplemented
        left = self._value
        right = as_value(other, "a term")
        left, right = _widen_scalar(left, right.shape), _widen_scalar(right, left.shape)
        if left.shape != right.shape:
            raise ValueError(f"cannot add the shapes {left.shape} and {right.shape}")
        return wrap(assemble(left.shape, [(0, 0, left), (0, 0, right)]))

    __radd__ = __add__

    def __sub__(self, other: Any) -> "SpatialTF":
        if isinstance(other, OfAMachine):
            return NotImplemented
        return self + -as_tf(other, "a term")

    def __rsub__(self, other: Any) -> "SpatialTF":
        return -self + other

    def __mul__(self, other: Any) -> "SpatialTF":
        if isinstance(other, OfAMachine):
            return NotImplemented
        scalar = self._value
        matrix = as_value(other, "a factor")
        if scalar.shape != (1, 1):
            scalar, matrix = matrix, scalar
        if scalar.shape != (1, 1):
            raise ValueError(
                f"* needs one scalar factor, but the shapes are {matrix.shape} and {scalar.shape}; "
                "use @ for the matrix product"
            )
        rows, columns = matrix.shape
        return wrap(multiply(scalar, matrix.reshaped(1, rows * columns)).reshaped(rows, columns))

    __rmul__ = __mul__

    def __matmul__(self, other: Any) -> "SpatialTF":
        if isinstance(other, OfAMachine):
            return NotImplemented
        return _matrix_product(self._value, as_value(other, "a factor", flat=(-1, 1)))

    def __rmatmul__(self, other: Any) -> "SpatialTF":
        return _matrix_product(as_value(other, "a factor", flat=(1, -1)), self._value)

    def __truediv__(self, other: Any) -> "SpatialTF":
        return self * as_tf(other, "the divisor")._inverse()

    def __rtruediv__(self, other: Any) -> "SpatialTF":
        return self._inverse() * other

    def __pow__(self, exponent: int) -> "SpatialTF":
        exponent = as_integer(exponent, "the exponent")
        if self.shape[0] != self.shape[1]:
            raise ValueError(f"a power needs a square matrix, but the shape is {self.shape}")
        base = self if exponent >= 0 else self._inverse()
        power = SpatialTF(np.eye(self.shape[0]))
        for bit in f"{abs(exponent):b}":
            power = power @ power @ base if bit == "1" else power @ power
        return power

    def _inverse(self) -> "SpatialTF":
        return wrap(invert(self._value))

    def __repr__(self) -> str:
        rows, columns = self.shape
        return formula(self._series.canonical) or (
            f"<SpatialTF {rows}x{columns}, extent {self.extent}, {len(self.offsets)} taps, "
            f"order {self.order}>"
        )

    def _repr_latex_(self) -> str | None:
        text = formula(self._series.canonical, latex=True)
        return text and f"${text}$"


def wrap(content: Series | Value) -> SpatialTF:
    """Return the `SpatialTF` that holds `content`."""
    G = object.__new__(SpatialTF)
    object.__setattr__(G, "_value", Value(content) if isinstance(content, Series) else content)
    return G


def series_of(G: SpatialTF) -> Series:
    """Return the storage of G. Outside this folder, only files need it; see `operations`."""
    return G._series


def as_tf(value: Any, name: str, *, flat: tuple[int, int] | None = None) -> SpatialTF:
    """Return a user's `value`, called `name` in errors. A vector takes the shape `flat`."""
    return wrap(as_value(value, name, flat=flat))


def has_norm(G: SpatialTF) -> bool:
    """Return whether G is stable.

    Raises `NumericalError` if its data are too coarse for its norm.
    """
    return G._value.is_stable(for_norm=True)


def with_sampling_time(G: SpatialTF, dt: float | None, name: str = "a map") -> SpatialTF:
    """Return G with the sampling time of the plant, `dt`, unless it has a different one."""
    dt = common_sampling_time(("the plant", dt), (name, G.dt))
    return G if dt == G.dt else wrap(Value(G._value.form, dt))


def _widen_scalar(value: Value, shape: tuple[int, int]) -> Value:
    """Widen a scalar to that multiple of the identity.

    A zero scalar becomes the zero of any `shape`.
    """
    if value.shape == (1, 1) != shape and (shape[0] == shape[1] or value.is_zero):
        identity = np.eye(*shape, dtype=np.int64)
        return value.rearranged(
            lambda data: data * identity.reshape(*shape, *[1] * (data.ndim - 3))
        )
    return value


def _matrix_product(left: Value, right: Value) -> SpatialTF:
    if left.shape[1] != right.shape[0]:
        raise ValueError(f"cannot multiply the shapes {left.shape} and {right.shape}")
    return wrap(multiply(left, right))


def shift(offset: Offset) -> SpatialTF:
    """Return the scalar with one unit tap at `offset`, so that ``(shift(k) x)_j = x_(j-k)``.

    >>> lsi.shift(1) + lsi.shift(-1) - 2
    shift(-1) - 2 + shift(1)
    >>> lsi.shift((1, -1)).extent
    2
    """
    return wrap(Series(np.array([lattice.as_offset(offset, "offset")]), 0, np.ones((1, 1, 1, 1))))


float_z = wrap(Series.static(np.ones((1, 1)), start=-1))
"""`z` for the package's own equations, which divide by no polynomial and so need only floats."""

z = wrap(Value.precise_if_small(float_z._series))
"""The time shift: ``(z x)[t] = x[t + 1]``."""
