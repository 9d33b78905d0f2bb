//! HyperLogLog, in the bytes that Redis keeps it in.
