"""Market data: the `Market` container, samples, files, Yahoo Finance and quality checks."""
