"""What it costs to get data in."""
