"""Markets from Yahoo Finance."""
