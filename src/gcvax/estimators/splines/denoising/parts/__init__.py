"""What a series may be made of. Each part adds to the model, states its prior, and knows how to improve itself."""
