"""A durable account that trades as the backtest does."""
