"""Classical estimates, their standard errors and their tests."""
