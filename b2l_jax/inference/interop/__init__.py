"""NumPyro's side of the library. It loads on demand, as importing NumPyro alters the warning filters."""
