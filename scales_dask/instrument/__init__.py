"""What every layer builds on: facts about SCALES, and our conventions for errors, arrays, kernels and graphs."""
