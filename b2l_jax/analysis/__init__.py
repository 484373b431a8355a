"""What follows a fit: goodness of fit, effects, forecasts, plots and the report."""
