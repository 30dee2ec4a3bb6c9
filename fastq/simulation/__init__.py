"""What the simulators share: the view, the budget, threads, histograms and the arguments of `sample_paths`."""
