"""What the process is: expressions, jump processes, diffusions and model files."""
