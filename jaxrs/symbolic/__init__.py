"""The terms of a log-density as scalar expressions, and their Taylor models."""
