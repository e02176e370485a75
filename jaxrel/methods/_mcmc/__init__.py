"""The Markov chains and levels of subset simulation."""
