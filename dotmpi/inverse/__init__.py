"""From annealed guesses to the answer: refinement, the number of targets, and intervals."""
