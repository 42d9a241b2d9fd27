"""The public names: the jobs, with results that can show and save themselves."""
