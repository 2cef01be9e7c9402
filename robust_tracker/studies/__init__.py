"""A comparison repeated over several starts and markets."""
