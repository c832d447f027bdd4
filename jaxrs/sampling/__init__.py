"""Running the rejection kernel under an envelope, within a budget."""
