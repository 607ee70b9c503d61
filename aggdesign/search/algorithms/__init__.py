"""How a search moves: exchange, local ascent, and the splitting of arms."""
