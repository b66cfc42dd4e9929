"""The command: configs, run folders, sweeps and resuming."""
