"""Systems from their inputs and outputs: impulse responses and ARX models."""
