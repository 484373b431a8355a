"""The errors and warnings that the library raises."""

import difflib
from collections.abc import Iterable


class DataError(ValueError):
    """The data cannot be used as given."""


class ModelError(ValueError):
    """The model, the prior or a setting cannot be used as given."""


class B2LWarning(UserWarning):
    """Base of every warning of this library."""


class DataWarning(B2LWarning):
    """Something in the data was dropped, merged or looks wrong."""


class FitWarning(B2LWarning):
    """A result should not be trusted as it stands."""


def choices(wrong: object, valid: Iterable[object]) -> str:
    """The end of an error message: the near matches to `wrong`, or else what is valid."""
    names = {str(name).lower(): name for name in valid}
    near = difflib.get_close_matches(str(wrong).lower(), names, n=3)
    if near:
        return "Did you mean " + " or ".join(repr(names[name]) for name in near) + "?"
    if not names:
        return "There are none."
    shown = ", ".join(repr(name) for name in list(names.values())[:12])
    return f"Choose from {shown}{', ...' if len(names) > 12 else ''}."
