"""Training an unfolded solver with Lightning."""
