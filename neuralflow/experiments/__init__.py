"""The application: the Hydra command, run folders, monitoring and reports."""
