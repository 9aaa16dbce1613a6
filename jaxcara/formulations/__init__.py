"""The classes of problems. Each has its stages, its rule for SUCCESS and its derivative."""
