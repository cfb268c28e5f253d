"""The errors that the package raises on purpose."""


class LivissfmError(Exception):
    """A failure whose message names the cause and the remedy. Exit status 1."""


class InputError(LivissfmError):
    """A recording, calibration, setting or output folder that cannot be used. Exit status 2."""
