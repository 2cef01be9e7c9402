"""From target weights to orders, and to a vectorbt portfolio."""
