"""What a series may hold. Each part adds itself to the model, has its prior, and proposes its own moves."""
