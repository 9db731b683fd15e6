"""The package's exceptions. Each message names the cause and the fix."""


class SarcdError(Exception):
    """Base of every error that the user can fix."""


class InputError(SarcdError, ValueError):
    """The data or an option cannot be used as given."""


class ReadError(SarcdError, OSError):
    """A source is missing, truncated or unreadable."""


class StoreError(SarcdError, OSError):
    """An output store cannot be written or opened as asked."""


class MissingExtraError(SarcdError, ImportError):
    """A method needs an optional dependency."""


class SarcdWarning(UserWarning):
    """Something was assumed that the user should check."""
