"""Real orders: they stay open until the user or a broker reports their fills."""
