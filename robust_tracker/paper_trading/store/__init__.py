"""An account's SQLite file. All SQL is in this package, behind `tables.Store`."""
