"""Models, priors, and how a panel is cut into components."""
