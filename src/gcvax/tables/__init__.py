"""Users' files in and out: bytes, layout, numbers and times. What it takes for granted goes to its logger."""
