"""The scheme ``fleet``: the joint mechanism, run by cars that know only what they hear."""
