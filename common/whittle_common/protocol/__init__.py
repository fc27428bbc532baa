"""What agent and station say to each other, and its bytes on the wire. No I/O."""
