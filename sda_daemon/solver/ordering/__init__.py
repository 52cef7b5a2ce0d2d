"""From one switch state to another, safely."""
