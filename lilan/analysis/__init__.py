"""Two questions for any surrogate or solver: which inputs matter, and what measurements say about them."""
