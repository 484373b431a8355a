"""Missing dyads that no sum within one component can take care of."""
