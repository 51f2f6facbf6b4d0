"""What a day takes from the products around it."""
