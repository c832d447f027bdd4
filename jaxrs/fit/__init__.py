"""The automatic envelope. `stages.py` reads from top to bottom as the fit runs."""
