"""Finding the nearest model that passes every check."""
