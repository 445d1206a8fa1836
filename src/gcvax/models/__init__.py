"""`Model`, and builders that return one."""
