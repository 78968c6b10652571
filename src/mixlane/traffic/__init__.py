"""The table of true states by scan, and how raw position fixes become one."""
