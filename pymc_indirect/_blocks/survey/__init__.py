"""What searches and samplers know of a costly criterion from its blocks' histories, and how much more they may ask."""
