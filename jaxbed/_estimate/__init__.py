"""The drivers, and the schedule that picks their next step."""
