"""The Gibbs sweep, and spreading it over cores and devices."""
