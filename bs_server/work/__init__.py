"""The scheduler of real work: who may send, and which call runs next. No I/O."""
