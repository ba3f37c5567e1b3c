"""Other people's files, into our data set layout."""
