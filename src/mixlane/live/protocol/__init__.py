"""What the cars of a fleet say to each other, and what each makes of it. It has no socket and no clock."""
