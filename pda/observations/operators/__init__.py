"""From states to what the observations would see of them."""
