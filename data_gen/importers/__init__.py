"""Readers that convert a user's files and arrays into lilan's data set layout."""
