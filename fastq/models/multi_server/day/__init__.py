"""The queue with several servers over a window of time, while demand and staff may change."""
