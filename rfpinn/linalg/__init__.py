"""Linear algebra: arrays in and arrays out, with no equation in sight."""
