"""Methods that search the feasible designs."""
