"""Two questions for any surrogate: which inputs matter, and what measurements say about them."""
