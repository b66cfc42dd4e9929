"""What all subjects share above the stepper: a run, and the solution that it leaves."""
