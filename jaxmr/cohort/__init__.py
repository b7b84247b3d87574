"""From a user's table to checked, standardised arrays."""
