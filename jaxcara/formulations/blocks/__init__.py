"""Problems on a product or a Minkowski sum of many like blocks."""
