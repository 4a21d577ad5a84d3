"""One widget per stage, and a dock that holds them all."""
