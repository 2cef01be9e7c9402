"""Many backtests at once. A cell is all the settings of one backtest."""
