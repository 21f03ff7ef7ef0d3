"""Writing a run folder, and opening one."""
