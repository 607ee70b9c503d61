"""How a search moves: exchange, local ascent, dosing and subjects, and the splitting of arms."""
