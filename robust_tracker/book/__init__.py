"""Shares and cash, the events that change them, their costs, and the orders to a target."""
