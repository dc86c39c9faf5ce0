"""Hidden Markov chains: each row is a step, and its assignment depends on those of the steps before it."""
