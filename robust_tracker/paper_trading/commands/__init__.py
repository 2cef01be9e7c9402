"""What writes to an account: its opening, its steps and the user's instructions."""
