"""The constants that shape a result, as read-only objects. No job or flag changes them."""
