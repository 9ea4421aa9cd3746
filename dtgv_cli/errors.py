"""The errors that users are meant to read: one line with the file, the cause and the remedy."""


class DtgvError(ValueError):
    """A problem that the user can mend."""


class SettingError(DtgvError):
    """An option, a config or a PSF is wrong, so nothing can run (exit status 2)."""


class InputError(DtgvError):
    """One input cannot be read, restored or written; the others go on (exit status 1)."""
