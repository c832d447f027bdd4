"""Building the proposal as well as the bound, when the user brings neither."""
