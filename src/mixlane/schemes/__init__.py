"""Traffic in, messages and key out: the joint mechanism and the baselines."""
