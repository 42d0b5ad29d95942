"""Users' data files, with one reader for each format."""
