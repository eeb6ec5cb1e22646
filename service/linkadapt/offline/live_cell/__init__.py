"""A seeded cell with a scheduler, HARQ and an estimating receiver: the judge of the closed loop."""
