"""The one exception that means "the input or a setting is wrong"."""


class TorchgramError(ValueError):
    """A fault that the user can mend. The commands print it as one message and exit with status 2."""
