"""What an operator does and sees: actions, alarms and the status."""
