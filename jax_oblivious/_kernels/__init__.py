"""The paper's kernels on plain arrays: the pairwise median, P-hat and rotations."""
