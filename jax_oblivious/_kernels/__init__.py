"""Array kernels. They see plain arrays, trust their arguments and know nothing of pytrees."""
