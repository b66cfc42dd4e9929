"""Flow maps of ordinary differential equations."""
