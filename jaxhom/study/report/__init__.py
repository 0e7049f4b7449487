"""A study's results as data, words, pictures and files."""
