"""What keeps the programs and pickles of earlier releases working. No solver reads this package."""
