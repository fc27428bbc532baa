"""Users' files, as they really save them: tables, radio logs and scenarios."""
