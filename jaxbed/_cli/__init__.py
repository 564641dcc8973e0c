"""Commands: parse, call a driver, print."""
