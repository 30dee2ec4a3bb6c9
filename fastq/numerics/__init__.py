"""General mathematics. Nothing here knows of a law or a queue."""
