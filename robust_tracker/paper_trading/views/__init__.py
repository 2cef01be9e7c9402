"""What is read from an account: its status, its report and its vectorbt portfolio."""
