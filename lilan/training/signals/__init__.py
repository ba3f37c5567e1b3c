"""What training needs for data with signals."""
