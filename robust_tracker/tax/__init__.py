"""US federal tax on sales of stock: lots, wash sales, the year's netting, and the search."""
