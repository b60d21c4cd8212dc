"""When frames and sound are played: clocks that jump, files of one rate, and timecodes."""
