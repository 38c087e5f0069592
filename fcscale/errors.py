"""The two exceptions of the public interface."""


class FcscaleError(Exception):
    """A run could not finish, through no fault of its input."""


class InputError(FcscaleError, ValueError):
    """A file or an option is wrong. The message names it, the cause and the way out."""
