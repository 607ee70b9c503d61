"""From a design to the schedule that goes into a protocol: round times, with windows."""
