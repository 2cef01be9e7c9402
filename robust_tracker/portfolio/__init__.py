"""Everything that touches vectorbt."""
