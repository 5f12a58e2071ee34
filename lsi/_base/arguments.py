"""Turn what people type into clean numbers, arrays and sampling times, or say why that fails."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

Array = NDArray[Any]

_DOUBLE_ROUNDING = 1e-12  # of a few operations in double precision
_SINGLE_ROUNDING = 5e-7  # of a few operations in single precision
_SURELY_A_FRACTION = 1e-2


Sparse = Any
"""A SciPy sparse array; SciPy loads on first use, and has no types."""


def read_only(array: Array) -> Array:
    """Return a view of `array` that cannot be written to, nor be made writable again."""
    owner = array if array.flags.owndata else array.copy()
    owner.flags.writeable = False
    return owner.view()


def unbox(value: Any) -> Any:
    """Return the content of a MATLAB cell or struct field, and a MATLAB string as a str."""
    while isinstance(value, np.ndarray) and value.dtype.kind in "OU" and value.size == 1:
        value = value.item()
    return value


def as_array(value: Any, name: str, *, finite: bool = True) -> Array:
    """Return a copy of `value` as a real array of floats, by default a `finite` one."""
    value = unbox(value)
    if hasattr(value, "toarray"):
        value = value.toarray()
    if np.ma.is_masked(value):
        if finite:
            raise ValueError(f"{name} has masked entries, which have no value; fill them first")
        value = np.ma.filled(value.astype(float), np.nan)
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} has rows of different lengths; give a full matrix") from None
    if array.dtype.kind == "O" and all(hasattr(entry, "__float__") for entry in array.flat):
        array = array.astype(float)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold real numbers, not {type(value).__name__} {value!r:.60}")
    if finite and not np.isfinite(array).all():
        raise ValueError(f"{name} has a NaN or infinite entry; every entry must be finite")
    if array.dtype.kind == "c" and array.imag.any():
        raise ValueError(
            f"{name} has complex entries, but must be real; "
            "treat the real and imaginary parts as separate signals"
        )
    return np.array(array.real, dtype=float, order="C")


def as_sparse(value: Any, name: str) -> Sparse:
    """Return a copy of a dense or sparse matrix as a sparse one, with real and finite entries."""
    value = unbox(value)
    if scipy.sparse.issparse(value) and value.ndim == 2:
        matrix = scipy.sparse.csr_array(value, copy=True)
        matrix.data = as_array(matrix.data, name)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix
    array = np.atleast_2d(as_array(value, name))
    if array.ndim != 2:
        raise ValueError(f"{name} has the shape {array.shape}, but must be a matrix")
    return scipy.sparse.csr_array(array)


def as_real(value: Any, name: str) -> float:
    """Return `value` as one finite float."""
    if isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be a number, not the bool {value}")
    array = as_array(value, name)
    if array.size != 1:
        raise ValueError(f"{name} must be one number, but has shape {array.shape}")
    return float(array.item())


def as_positive(value: Any, name: str, *, or_zero: bool = False) -> float:
    """Return `value` as a float above zero, or at zero too."""
    number = as_real(value, name)
    if number < 0 or (number == 0 and not or_zero):
        allowed = "zero or positive" if or_zero else "positive"
        raise ValueError(f"{name} must be {allowed}, not {number:g}")
    return number


def is_whole(value: Any, name: str) -> bool:
    """Return whether the number is whole, but for the rounding of a quotient like ``0.3 / 0.1``."""
    number = as_real(value, name)
    is_single = np.asarray(unbox(value)).dtype == np.float32
    rounding = (_SINGLE_ROUNDING if is_single else _DOUBLE_ROUNDING) * max(abs(number), 1)
    return abs(number - round(number)) <= min(rounding, _SURELY_A_FRACTION)


def as_integer(value: Any, name: str, *, minimum: int | None = None) -> int:
    """Return `value` as an int.

    A float counts if it `is_whole`: MATLAB files hold no other kind.
    """
    if type(value) is not int:
        number = as_real(value, name)
        if not is_whole(value, name):
            raise ValueError(f"{name} must be a whole number, not the fraction {number!r}")
        value = round(number)
    if minimum is not None and value < minimum:
        cause = "must not be negative" if minimum == 0 else f"must be at least {minimum}"
        raise ValueError(f"{name} {cause}, but is {value}")
    return value


def as_flag(value: Any, name: str) -> bool:
    """Return `value` as a bool. 0 and 1 count, since MATLAB files hold logical values so."""
    flag = np.asarray(unbox(value))
    if flag.size != 1 or flag.dtype.kind not in "biuf" or flag.item() not in (0, 1):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(flag.item())


def as_list(values: Any, name: str, example: str) -> list[Any]:
    """Return the entries of a collection; a MATLAB row, column or cell array counts."""
    values = unbox(values)
    if isinstance(values, np.ndarray) and values.ndim == 2 and 1 in values.shape:
        values = values.ravel()
    if isinstance(values, str) or not np.iterable(values):
        raise TypeError(f"{name} must be a collection, such as {example}, not {values!r}")
    return list(map(unbox, values))


def require_ordered(values: Any, name: str) -> None:
    """Raise `TypeError` for a set, where the place of each entry has a meaning."""
    if isinstance(values, set | frozenset) and len(values) > 1:
        raise TypeError(f"{name} is a set, which has no order; give a list or a tuple")


def as_choice(value: Any, name: str, choices: Sequence[str]) -> str:
    """Return `value` if it is one of `choices`."""
    value = unbox(value)
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value


def require(value: object, kind: type, name: str) -> None:
    """Raise `TypeError` unless `value` is an instance of `kind`."""
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be of type {kind.__name__}, not {type(value).__name__}")


def as_generator(seed: Any) -> "np.random.Generator":
    """Return a random generator for a user's `seed`.

    A seed may also be a float or an array with one entry, as from MATLAB.
    """
    if isinstance(seed, np.ndarray | float) and np.size(seed) == 1:
        seed = as_integer(seed, "seed", minimum=0)
    return np.random.default_rng(seed)


_SAME_PERIOD_RTOL = 1e-6  # a period that was typed or stored with fewer digits is still the same


def as_sampling_time(dt: Any, name: str = "dt") -> float | None:
    """Return `dt` as a positive float, or None if it is unspecified."""
    if dt is None or (isinstance(dt, bool | np.bool_) and dt):
        return None
    if isinstance(dt, bool | np.bool_) or as_real(dt, name) == 0:
        raise ValueError(
            f"{name} is {dt}, which means continuous time, but lsi works in discrete time; "
            "build a plant with LTSIPlant.from_continuous, from the blocks of one site, and sample "
            "a filter or a controller with its method sample(dt)"
        )
    return as_positive(dt, name)


def common_sampling_time(*owners: tuple[str, Any]) -> float | None:
    """Return the period that all (name, dt) pairs share, or None if none has one."""
    known = [(name, dt) for name, dt in owners if dt is not None and dt is not True]
    for name, dt in known[1:]:
        if not math.isclose(dt, known[0][1], rel_tol=_SAME_PERIOD_RTOL):
            raise ValueError(
                f"{known[0][0]} has dt={known[0][1]:.9g}, but {name} has dt={dt:.9g}; resample one "
                "of them, or give it dt=True, which fits any"
            )
    return known[0][1] if known else None


def as_steps(duration: Any, dt: float, name: str) -> int:
    """Return a `duration` that is a whole number of sampling times, as that number."""
    steps = as_positive(duration, name, or_zero=True) / dt
    if not math.isclose(steps, round(steps), rel_tol=_SAME_PERIOD_RTOL):
        raise ValueError(
            f"{name}={steps * dt:g} is {steps:.4g} steps of dt={dt:g}, but must be a whole number "
            "of them; round it, or choose a dt that divides it"
        )
    return round(steps)
