"""From times to waves: dates, the order of labels, and cutting events and spells."""
