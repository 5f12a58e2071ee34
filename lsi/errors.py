"""The errors that `lsi` raises besides `ValueError` and `TypeError`."""


class InfeasibleError(Exception):
    """No stabilizing controller meets the request.

    Attributes
    ----------
    minimal_extent : int or None
        The smallest extent that works, where a larger extent is the way out.
    minimal_horizon : int or None
        The shortest horizon that works, where a longer horizon is the way out.
    mode : complex or None
        The plant's mode z that is uncontrollable or unobservable, where that is the cause.
    theta : tuple of complex or None
        The spatial frequency of that mode, one entry per lattice axis.
    """

    def __init__(
        self,
        message: str,
        *,
        minimal_extent: int | None = None,
        minimal_horizon: int | None = None,
        mode: complex | None = None,
        theta: tuple[complex, ...] | None = None,
    ) -> None:
        super().__init__(message)
        self.minimal_extent = minimal_extent
        self.minimal_horizon = minimal_horizon
        self.mode = mode
        self.theta = theta


class NumericalError(ArithmeticError):
    """A result failed its check, or the problem has no optimum to compute."""


class UnstableError(ValueError):
    """A closed loop that has to be stable is not."""


class TooLargeError(ValueError):
    """A request needs more memory than its limit allows."""


class FileFormatError(ValueError):
    """A file is damaged, is no design file, or comes from a newer release."""
