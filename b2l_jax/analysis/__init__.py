"""What follows a fit: goodness of fit, effects, forecasts, plots and the report."""

import lazy_loader

__getattr__ = lazy_loader.attach(__name__, ["plot"])[0]
