"""What: text becomes an immutable Problem."""
