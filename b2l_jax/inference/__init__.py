"""Posteriors, their checks, and the record of a fit."""

import lazy_loader

# The two documented paths.
__getattr__ = lazy_loader.attach(__name__, ["kernel", "likelihood"])[0]
