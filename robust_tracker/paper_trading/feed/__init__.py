"""From the source of prices to the history that an account has seen."""
