"""What a fit predicts of each observed cell, with all that is hidden averaged over its prior."""
