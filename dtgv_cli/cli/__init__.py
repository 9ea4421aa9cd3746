"""The commands: each parses its options and delegates."""
